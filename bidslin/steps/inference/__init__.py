"""Correcting a finished fit's maps, and tabulating what survives."""
