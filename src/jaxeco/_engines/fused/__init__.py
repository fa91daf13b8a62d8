"""The CPU engine: a whole adaptive loop as one vector kernel."""
