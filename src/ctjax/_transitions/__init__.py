"""Nucleation, the thermal history and percolation."""
