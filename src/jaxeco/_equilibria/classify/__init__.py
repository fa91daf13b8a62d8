"""The kind and the stability of each root."""
