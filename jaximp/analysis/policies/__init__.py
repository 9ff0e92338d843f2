"""The best policy that works: from the start, and up to the edge of those that do."""
