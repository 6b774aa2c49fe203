"""The readers, writers and samples that the manifest offers to napari."""
