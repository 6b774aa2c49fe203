"""What every method first learns about a cube. `statistics` runs the stages in this order:

1. `scan`: the usable bands, and a sample of pixels with their `cells`
2. `detector_faults`: what to repair, in the sample and in all that is read later
3. `noise`: each band's noise, and how it grows with brightness
4. `subspace`: the principal components above the noise
"""
