"""Minima, linear algebra, interpolation and implicit derivatives. No physics."""
