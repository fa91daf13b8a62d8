"""One trajectory as a JAX function: its runs, their derivatives, and `solve`."""
