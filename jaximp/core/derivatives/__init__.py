"""Derivative rules for what JAX alone gets wrong, or cannot do."""
