"""Formulas laid out to be read, as text, LaTeX or trees."""
