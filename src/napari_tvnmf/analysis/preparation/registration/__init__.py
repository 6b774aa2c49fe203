"""Drift of the image from band to band: finding it, and undoing it.

`frames` reads a small stack that shows the drift. `coarse` follows it to a pixel, and `drift` then
to a fraction of one. `removal` undoes it region by region, by `shifting` the bands, and
`detection` tells Unmix of it.
"""
