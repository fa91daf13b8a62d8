"""What the command line must know of the report before anything heavy is imported."""

DEFAULT_SAMPLE = 256
DEFAULT_MAX_STEPS = 16_000
SUFFIXES = (".html", ".htm")
