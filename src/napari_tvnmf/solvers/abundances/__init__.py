"""Abundances for given endmembers.

`least_squares` is exact without TV. `primal_dual` starts from it and adds TV, with its `step_sizes`
and `kernels`; `objective` measures where it stands.
"""
