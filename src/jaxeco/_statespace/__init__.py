"""Where a model lives: one account, which every analysis asks."""
