"""Is a run near an attractor, and within what region is that shown to draw runs in?"""
