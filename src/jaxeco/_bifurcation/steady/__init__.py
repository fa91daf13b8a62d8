"""Curves of equilibria, and of their bifurcations."""
