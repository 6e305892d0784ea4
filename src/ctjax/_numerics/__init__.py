"""Status, errors, roots and interpolation: no physics."""
