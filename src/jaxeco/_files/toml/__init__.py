"""jaxeco's own model files."""
