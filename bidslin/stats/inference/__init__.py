"""Corrections for the number of tests, clusters, and permutation."""
