"""The general engine: diffrax under vmap, on any device."""
