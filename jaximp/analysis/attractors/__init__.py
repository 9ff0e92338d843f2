"""Where a start ends up, and its Lyapunov exponents."""
