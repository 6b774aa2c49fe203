"""Instruments' own formats, which state what each axis is.

Each module opens a file as a container of `signals`, from which the cube or the spectra are taken.
`hyperspy` describes the axes of its own files and of those that `rosetta` reads.
"""
