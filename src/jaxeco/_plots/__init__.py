"""A figure for each result."""
