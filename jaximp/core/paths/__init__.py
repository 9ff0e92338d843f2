"""The path of a system over a span of time."""
