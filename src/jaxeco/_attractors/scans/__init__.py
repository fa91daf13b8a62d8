"""The same search at many parameter points."""
