"""The equation of state, the expansion of the universe and the decay rate."""
