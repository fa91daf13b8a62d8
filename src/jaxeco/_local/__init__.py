"""Equilibria, cycles, their stability, and invasion rates."""
