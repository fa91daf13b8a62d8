"""Maps that take an orbit from a section back to it, and their linearisation."""
