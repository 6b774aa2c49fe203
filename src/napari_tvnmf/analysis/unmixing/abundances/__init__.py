"""Maps for given endmembers.

`normalization` takes the brightness out of each pixel, and `estimate` then fits it with spatial TV.
`residuals` measures what is left.
"""
