"""Cooling through the phases, and its story."""
