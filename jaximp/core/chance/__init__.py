"""What is left to chance: distributions, and noise in the flow."""
