"""The fluid around a bubble's wall, and the wall's speed in local equilibrium."""
