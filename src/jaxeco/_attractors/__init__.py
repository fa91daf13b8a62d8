"""Where do runs end up?"""
