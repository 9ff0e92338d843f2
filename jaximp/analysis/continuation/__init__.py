"""Branches of cycles and their bifurcations, in one or two parameters."""
