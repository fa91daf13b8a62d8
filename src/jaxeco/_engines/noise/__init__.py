"""Runs with noise, as JAX functions that either engine iterates."""
