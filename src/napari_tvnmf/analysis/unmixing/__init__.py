"""Unmixing. `pipeline` runs the stages in this order:

1. `denoised_input`: the cube's statistics, with the noise that it was measured with
2. `learning` the `mixing_model`: its `background`, `count` (within the `rank`), `brightness` and
   `endmembers`. It notes its `choices`, and keeps in a `cache` what a rerun can use
3. `abundances`: that model's maps
4. `quality`: the verdicts, the residual and the warnings

`given_weights` replaces the second and third by the paper's objective or one of its comparators.
"""
