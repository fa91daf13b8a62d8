"""Figures of fits and sensitivities."""
