"""The methods that move one member on by a step."""
