"""Figures of Hopf points and branches."""
