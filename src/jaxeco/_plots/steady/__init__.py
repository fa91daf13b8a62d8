"""Figures of equilibria and thresholds."""
