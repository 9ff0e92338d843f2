"""Equilibria of the flow."""
