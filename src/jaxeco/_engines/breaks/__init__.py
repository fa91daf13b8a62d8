"""What breaks a run's smoothness: switches, kinks, events and pulses."""
