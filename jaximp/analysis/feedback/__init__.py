"""The best of all policies for one or two states, by dynamic programming on a grid."""
