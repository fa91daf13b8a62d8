"""What the invaders meet: the residents' equilibrium, cycle or chaos."""
