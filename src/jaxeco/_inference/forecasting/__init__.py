"""From a fit to what will be observed next."""
