"""Who invades an equilibrium, and the reproduction number there."""
