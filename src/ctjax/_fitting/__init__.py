"""Fits, contours and sensitivities."""
