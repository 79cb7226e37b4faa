"""`--realign`: motion correction of raw runs, from its mathematics to its report."""
