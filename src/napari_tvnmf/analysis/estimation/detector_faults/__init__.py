"""Finding a detector's faults. `survey` runs the stages in this order:

1. `saturation`: the level at which values are clipped
2. `robust_subspace`: a model of the spectra that faults do not sway
3. `stuck_pixels`: pixels that hold one value in every band
4. `spikes`: cosmic rays and impulses
5. `stripes`: offsets and stuck elements along rows and columns, from their `line_sums` and
   `line_residuals`

What they find is an `inputs.faults.Faults`, with which the reader repairs any part of the cube.
"""
