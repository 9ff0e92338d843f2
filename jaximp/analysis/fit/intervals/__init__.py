"""Standard errors, and intervals from the profile likelihood."""
