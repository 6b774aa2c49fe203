"""Learning the endmembers. `estimate` runs the stages in this order:

1. `sample`: `candidates` and `patches` in the signal subspace
2. the search among the purest pixels, in `solvers.simplex`, which starts the
3. `joint_fit` of both factors
4. `separation`: the range that is left where no pixel is pure
5. `scale`, then `smoothing`: each spectrum's size, and TV along it
"""
