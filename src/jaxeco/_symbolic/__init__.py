"""The equations as a graph: tracing, derivatives, bounds and terms."""
