"""Spectra on their own.

`regions` picks them from a cube, `resampling` puts them on its bands, `known` checks those that a
user gives, and `matching` compares them. `controls` measures them in control images, above
the `medium`. `region_table` measures the maps in regions.
"""
