"""One module for each paper, with its `TITLE` and `reproduce(record)`."""
