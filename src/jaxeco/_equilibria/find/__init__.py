"""Newton's method from many starts, on each face of the state space."""
