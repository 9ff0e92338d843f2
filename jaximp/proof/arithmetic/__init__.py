"""Exact expressions, and their enclosures in ball arithmetic. Nothing here knows of impulses."""
