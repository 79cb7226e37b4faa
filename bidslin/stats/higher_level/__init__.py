"""Combining the estimates of runs or subjects by fixed and mixed effects."""
