"""Reading and fitting runs."""
