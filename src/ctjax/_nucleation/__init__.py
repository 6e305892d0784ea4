"""The decay rate, the criteria, S₃(T) and the search for T_nuc."""
