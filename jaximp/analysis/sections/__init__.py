"""Poincaré sections: a system restated so that its cycles are fixed points of returns from time
0."""
