"""Tracing users' functions, and compiling flights."""
