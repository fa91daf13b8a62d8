"""Can it invade? Invasion rates and reproduction numbers, at equilibria and along cycles."""
