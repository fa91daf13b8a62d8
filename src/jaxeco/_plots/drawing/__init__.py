"""What all figures share: style, colours, axes, and the thinning of large results."""
