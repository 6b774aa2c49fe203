"""Unmixing. `pipeline` runs the stages in this order:

1. `count` and `brightness`: how many materials, and whether pixels differ in brightness
2. `endmembers`: their spectra, which make a `mixing_model`
3. `abundances`: that model's maps
4. `quality`: the residual and the warnings

`given_weights` replaces the first three by the paper's objective or one of its comparators.
"""
