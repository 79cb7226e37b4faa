"""Planning the fits of runs."""
