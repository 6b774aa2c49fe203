"""Endmember extraction. `estimate` runs the stages in this order:

1. `candidates`: a sample of pixels, as a `point_cloud` in the signal subspace
2. `restarts`: the best of several sets of `pure_pixels`
3. `minimum_volume`: the simplex around the points, if no pixel is pure
4. `scale`, then `smoothing`: each spectrum's size, and TV along it
"""
