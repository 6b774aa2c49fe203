"""Denoising. `pipeline` chooses one of two denoisers and applies it, whole or in tiles:

- `subspace_tv`: TV on the eigen-images, to which `faint_signals` and `trace_lines` add theirs,
  and after which `rare_signals` are given back
- `given_weights`: the paper's objective, or one of its comparators
"""
