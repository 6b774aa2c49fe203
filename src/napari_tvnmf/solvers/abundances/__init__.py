"""Abundances for given endmembers.

`least_squares` is exact without TV, by `pivoting` or else by the `active_set` method. `primal_dual`
starts from it and adds TV, with its `step_sizes`, `schedule` and `kernels`; `objective` measures
where it stands.
"""
