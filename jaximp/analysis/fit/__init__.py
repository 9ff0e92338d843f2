"""Fitting parameters and starts to data, through the impulses."""
