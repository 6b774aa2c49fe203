"""Line plots.

- `themed`: the base, in napari's colours
- `spectrum`: spectra against the band centres
- `series`: values by iteration or by component
"""
