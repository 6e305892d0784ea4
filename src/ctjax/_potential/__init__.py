"""Thermal functions, species, the one-loop sum, counterterms and `Model`."""
