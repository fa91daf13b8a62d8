"""Advance an ensemble in time."""
