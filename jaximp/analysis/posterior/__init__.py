"""Draws from the posterior distribution of the unknowns of a fit."""
