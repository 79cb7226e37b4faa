"""Combining runs, sessions or subjects."""
