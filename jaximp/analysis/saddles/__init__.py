"""Planar saddles: their manifolds, and the connections at which a cycle collapses."""
