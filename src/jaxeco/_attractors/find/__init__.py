"""The search that fills a catalogue with verified attractors."""
