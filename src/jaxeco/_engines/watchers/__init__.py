"""What an engine looks for at each step. Each is small, and `Together` joins any of them."""
