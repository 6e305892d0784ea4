"""The bounce: shoot along a path, deform the path, finish with Newton's method."""
