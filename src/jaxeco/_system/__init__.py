"""A model made ready to analyse, which is the one way from an analysis to an engine."""
