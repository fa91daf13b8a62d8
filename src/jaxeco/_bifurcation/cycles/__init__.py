"""Curves of cycles, by collocation or by multiple shooting."""
