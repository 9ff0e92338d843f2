"""The best value of a function of the cycle."""
