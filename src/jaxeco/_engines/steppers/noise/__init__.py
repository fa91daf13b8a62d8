"""The steppers of runs with noise."""
