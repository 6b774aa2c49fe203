"""The mathematics: clean float arrays and weights in, iterates out. Private.

Imports run down this list:

- `tvnmf`: the paper's factorisation, and the anchored one of the automatic mode
- `simplex`: endmembers as the vertices around a cloud of pixels
- `abundances`: maps for given endmembers; `comparators`: the paper's four rivals
- `tv`: total-variation denoising
- `common`: what they share
"""
