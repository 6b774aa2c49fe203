"""Raw spectra made fit to unmix.

`pipeline` runs the steps in this order, on one region at a time:

- `calibration`: dark and white, which `references` lays over the image, then absorbance
- `registration`: the bands' images, on each other
- `alignment`: the band axis, on a peak
- `binning`: of pixels and of bands
- `baseline`: linear, smooth or power-law

`streaming` samples a cube for the steps that learn from it, and keeps a lazy cube lazy.
`known_spectra` tells raw ones from calibrated ones, and `advice` says when a step is needed.
"""
