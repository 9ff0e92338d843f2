"""Poincaré sections: a system restated so that its cycles are fixed points of a return map that
starts at time 0."""
