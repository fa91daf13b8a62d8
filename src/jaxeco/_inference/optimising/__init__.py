"""The best values of some parameters, by an aim that the user gives."""
