"""Groups of invaders, their new infections, and the reproduction number at an equilibrium."""
