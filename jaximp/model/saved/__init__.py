"""Saved fits: their files, their draws, and the state at which their records end."""
