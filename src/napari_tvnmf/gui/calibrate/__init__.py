"""Calibrating once and applying that to every sample: controls, stains, and Apply to."""
