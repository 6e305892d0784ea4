"""The detectors of gravitational waves, by name."""
