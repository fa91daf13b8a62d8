"""Loops of saddles, and saddle-nodes on a cycle."""
