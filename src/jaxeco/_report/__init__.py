"""The HTML page, and typesetting."""
