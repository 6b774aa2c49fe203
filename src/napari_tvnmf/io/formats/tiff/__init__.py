"""TIFF in its geographic and microscope dialects."""
