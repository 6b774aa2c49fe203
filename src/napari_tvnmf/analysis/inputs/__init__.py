"""A user's array, made fit to work on.

`spectral_axis` guesses its layout and `validation` checks it, which gives a `source`. `bands`
chooses the bands, and `reader` hands out their values with the `faults` repaired and the
`missing_values` filled.
"""
