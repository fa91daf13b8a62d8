"""Where a model lives: each state's scale and sign, the conserved totals, and the tallies."""
