"""Unmixing. `pipeline` runs the stages in this order:

1. `denoised_input`: the cube's statistics, with the noise that it was measured with
2. `learning` the `mixing_model`. It keeps in a `cache` what a rerun can use:
   - `sampling` draws pixels, windows and patches, in a subspace that holds at least the `rank`
   - `candidates` are rival models, fitted to that sample
   - `selection` ranks them by one score
   - `endmembers` finishes the best by TV-NMF
3. `abundances`: that model's maps and residual
4. `quality`: the verdicts, the choices' margins and the warnings

`applying` replaces the learning where every spectrum is known.
`given_weights` replaces the second and third by the paper's objective or one of its comparators.
"""
