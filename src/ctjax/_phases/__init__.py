"""Minima, their traces in temperature, symmetries and critical temperatures."""
