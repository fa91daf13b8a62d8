"""The skeleton of a phase portrait: the manifolds of saddles, and cycles."""
