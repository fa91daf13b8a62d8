"""Models, ensembles and statuses."""
