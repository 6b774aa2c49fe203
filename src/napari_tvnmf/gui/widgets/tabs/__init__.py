"""The pages under the plot. Each works through a `RunContext`, and knows no other page.

- `materials`: the table, with `adding`, its menu of known spectra, and `advice` on verdicts
- `quality`: warnings, figures and extra layers
- `library`: the closest reference spectra
- `data`: the mask and the bands, with `exclusions`, the ranges shaded on the plot
- `switch` and `measure`, with its `region_window`: the row above the tabs
"""
