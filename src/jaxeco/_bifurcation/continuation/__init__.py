"""Following a curve of solutions, and locating the zeros of its test functions."""
