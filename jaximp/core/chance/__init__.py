"""Random paths: distributions, random numbers, and stochastic differential equations with
impulses."""
