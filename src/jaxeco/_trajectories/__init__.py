"""What happens from these starts? Simulations and interventions."""
