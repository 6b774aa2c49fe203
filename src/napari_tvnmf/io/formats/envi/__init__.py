"""ENVI cubes and spectral libraries."""
