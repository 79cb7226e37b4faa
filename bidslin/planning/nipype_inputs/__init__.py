"""Planning from the files that a Nipype node is given."""
