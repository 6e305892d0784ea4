"""The false-vacuum fraction, the separation of bubbles and reheating."""
