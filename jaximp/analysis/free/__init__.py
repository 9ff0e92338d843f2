"""Regimes with no impulse and no forcing: equilibria and limit cycles."""
