"""Points and their files, the store, workers and clusters."""
