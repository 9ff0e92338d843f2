"""What was recorded: the inputs that drive a system, the observations of it, and their dates."""
