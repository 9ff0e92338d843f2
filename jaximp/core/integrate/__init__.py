"""One flight, which is the flow from a state to the next event: its steps, the location of the
event, and the rules that differentiate it."""
