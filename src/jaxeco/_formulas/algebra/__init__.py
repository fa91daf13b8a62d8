"""The algebra itself. It runs in a process that can be stopped, and so imports nothing of JAX."""
