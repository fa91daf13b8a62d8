"""Each analysis as chunks and a merge. A module's `prepare(study, options)` gives an Analysis."""
