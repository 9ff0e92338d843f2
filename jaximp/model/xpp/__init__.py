"""XPPAUT's `.ode` files, read into the tables of a model file."""
