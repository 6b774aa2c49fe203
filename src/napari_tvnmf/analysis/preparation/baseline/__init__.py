"""Baselines as one linear map for the whole cube, so that spectra still mix linearly.

`patterns` finds what a sample's spectra are made of. From those, `smooth` or `power_law` makes the
map, and `removal` applies it, unmoved by cosmic rays. `smooth` fits a `polynomial` through the
bands that are `peak_free`, as stiff as the `peak_model` allows.
"""
