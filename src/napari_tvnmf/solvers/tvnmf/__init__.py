"""TV-NMF with exactly the paper's objective.

`factorize` sets up the `problem`, then iterates `alternating` (tuned) or `admm` (the paper's).
`anchored` is the variant that finishes the automatic mode.
"""
