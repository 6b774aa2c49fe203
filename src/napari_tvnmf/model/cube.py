"""A hyperspectral cube and what is known about its bands and pixels."""

import copy
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.provenance import Provenance


def per_band(values: ArrayLike, n_bands: int, name: str, dtype: type = float) -> Array:
    """`values` as an array with one entry per band."""
    array: Array = np.array(values, dtype=dtype)
    if array.shape != (n_bands,):
        raise InputError(
            f"{name} has shape {array.shape}, but there are {n_bands} bands. "
            "Give one value per band."
        )
    return array


class Cube:
    """An image with a spectrum at each pixel.

    Each parameter becomes the attribute of the same name.

    Parameters
    ----------
    data
        (..., y, x, band), with any scale factor applied and no-data as NaN. It may be lazy.
    band_centers
        (band,), in `band_unit` and in the data's band order, or None.
    band_unit
        "nm", "µm", "1/cm", "eV" and so on, or None.
    good_bands
        (band,): False for the bands to leave out of a fit. By default all are used.
    geometry
        Pixel size, axis names and georeferencing.
    name
        What layers and outputs are named after.
    sources
        The files that it was read from. Saving never replaces one of them.

    Attributes
    ----------
    guesses
        A sentence for each thing that the file left open, and that its reader had to guess.
    """

    def __init__(
        self,
        data: LazyArray,
        band_centers: ArrayLike | None = None,
        band_unit: str | None = None,
        good_bands: ArrayLike | None = None,
        *,
        geometry: Geometry | None = None,
        name: str = "cube",
        sources: Sequence[Path] = (),
    ) -> None:
        self.data: LazyArray = data if hasattr(data, "shape") else np.asarray(data)
        shape = tuple(self.data.shape)
        if not shape:
            raise InputError("The data is a single number. Pass an array of (..., y, x, band).")
        n_bands = shape[-1]
        self.band_centers: Array | None = (
            None if band_centers is None else per_band(band_centers, n_bands, "band_centers")
        )
        self.band_unit = band_unit
        self.good_bands: Array = (
            np.ones(n_bands, bool)
            if good_bands is None
            else per_band(good_bands, n_bands, "good_bands", bool)
        )
        self.geometry = geometry or Geometry.of_pixels(len(shape) - 1)
        if len(self.geometry.axes) != len(shape) - 1:
            raise InputError(
                f"The geometry has {len(self.geometry.axes)} axes, but data of shape {shape} has "
                f"{len(shape) - 1} beside the bands. Give one entry for each of those."
            )
        self.name = name
        self.sources = tuple(sources)
        # For the package's own use: not part of the public interface.
        self.provenance = Provenance()
        self.overviews: tuple[LazyArray, ...] = ()  # the coarser levels of its file's pyramid
        self.guesses: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"Cube({self.name!r}, shape={tuple(self.data.shape)}, band_unit={self.band_unit!r})"


def with_changes(cube: Cube, **attributes: object) -> Cube:
    """Return a copy of `cube` with some attributes changed, unchecked. It keeps the provenance."""
    changed = copy.copy(cube)
    if "data" in attributes:
        changed.overviews = ()
    vars(changed).update(attributes)
    return changed
