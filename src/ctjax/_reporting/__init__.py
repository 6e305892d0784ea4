"""Statuses, errors, printed results and progress."""
