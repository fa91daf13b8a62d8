"""Steady states, their stability, invasion rates and reproduction numbers."""
