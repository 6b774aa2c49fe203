"""Everything that imports Qt or napari. Private."""
