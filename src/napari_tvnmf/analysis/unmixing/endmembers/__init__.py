"""The chosen model's spectra.

`estimate` runs the `joint_fit`, and finds how far their `separation` could go. `scale` then sets
their size, and `smoothing` applies TV along the bands.
"""
