"""The equation of state and the expansion of the universe."""
