"""Planning the fits of sessions, subjects and groups."""
