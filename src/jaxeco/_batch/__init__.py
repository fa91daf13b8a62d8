"""Studies, chunks and executors."""
