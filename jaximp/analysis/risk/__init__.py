"""Monte Carlo estimates: the risk of collapse, and the best policy at a given risk."""
