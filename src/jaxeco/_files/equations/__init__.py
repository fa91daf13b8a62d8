"""What every kind of model file shares: a tree of equations, and its lowering to a model."""
