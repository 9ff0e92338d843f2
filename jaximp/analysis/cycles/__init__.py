"""Periodic orbits: one, all of them, their multipliers and their measures."""
