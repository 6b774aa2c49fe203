"""Total-variation denoising.

`denoise` iterates `relaxation` (tuned, on `kernels`) or `admm` (the paper's) until the
`certificate` proves the tolerance, with `flattening` in long runs. `patch_wiener` may follow it.
"""
