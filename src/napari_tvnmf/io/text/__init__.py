"""Spectra and maps in text files."""
