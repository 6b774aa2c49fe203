"""Line plots.

- `themed`: the base, in napari's colours
- `spectrum`: spectra against the band centres, drawn in one of the ways in `scaling`
- `series`: values by iteration or by component
"""
