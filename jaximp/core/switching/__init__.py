"""Piecewise-smooth (Filippov) systems: finding their switching surfaces, and flying across and
along them."""
