"""What becomes of each start: its attractor, and its own end."""
