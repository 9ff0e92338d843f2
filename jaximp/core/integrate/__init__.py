"""One flight: steps, events, and the rules that differentiate it."""
