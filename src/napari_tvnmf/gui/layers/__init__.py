"""Between napari layers and cubes: axes, coordinates, regions, and how results look."""
