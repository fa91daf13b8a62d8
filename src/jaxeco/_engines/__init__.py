"""Advance members in time, and nothing else."""
