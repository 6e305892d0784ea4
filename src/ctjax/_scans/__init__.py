"""Scans, their store on disk, and gradient-based fits."""
