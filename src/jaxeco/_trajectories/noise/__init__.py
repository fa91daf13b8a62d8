"""Replicates with noise: what `simulate` does with its argument `noise`."""
