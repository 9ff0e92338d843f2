"""When impulses fire, and what their jumps do together."""
