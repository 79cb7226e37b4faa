"""Building a Stats Model from options, or writing options into one."""
