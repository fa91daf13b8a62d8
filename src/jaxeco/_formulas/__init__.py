"""The formulas that a paper states, derived with SymPy and checked against the numbers."""
