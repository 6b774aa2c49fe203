"""A set of named spectra, and the gaps between the centres of their bands."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import per_band
from napari_tvnmf.model.errors import InputError

AUTOFLUORESCENCE = "Autofluorescence"
"""The name of the spectrum of unlabelled samples."""

_GAP = 3.0
"""A step between band centres this many times the usual one nearby is a gap."""


@dataclass(frozen=True, eq=False)
class Holding:
    """What controls or an earlier unmixing know about their spectra, for a run that holds them.

    Attributes
    ----------
    defaults
        Options of `unmix`, for those that the user leaves open.
    is_final
        Whether the spectra are free of any background, and their sizes are to stay.
    background
        (band,): the background that they were fitted on.
    preparation
        The keywords' names in each call of `prepare` that they have been through, if known.
    colors, notes, warnings
        For the result. The notes say what has been done to the spectra.
    """

    defaults: Mapping[str, Any] = field(default_factory=dict)
    is_final: bool = False
    background: Array | None = None
    preparation: list[set[str]] | None = None
    colors: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def remarks(self) -> tuple[str, ...]:
        return *self.warnings, *self.notes

    def noting(self, sentence: str) -> "Holding":
        return replace(self, notes=(*self.notes, sentence))


class Spectra:
    """Named spectra on common bands.

    Each parameter becomes the attribute of the same name.

    Parameters
    ----------
    values
        (n, band), or (band,) for one spectrum, in any unit, with NaN where a spectrum has no value.
    names
        One per spectrum. By default they are "Spectrum 1", "Spectrum 2" and so on.
    band_centers, band_unit, sources
        As in `Cube`.

    Attributes
    ----------
    guesses
        As in `Cube`.
    """

    def __init__(
        self,
        values: ArrayLike,
        names: Sequence[str] | None = None,
        band_centers: ArrayLike | None = None,
        band_unit: str | None = None,
        *,
        sources: Sequence[Path] = (),
    ) -> None:
        self.values: Array = np.atleast_2d(np.array(values, dtype=float))
        if self.values.ndim != 2:
            raise InputError(f"Spectra must have shape (n, band), not {self.values.shape}.")
        count, n_bands = self.values.shape
        if names is None:
            names = [f"Spectrum {index + 1}" for index in range(count)]
        self.names = list(names)
        if len(self.names) != count:
            raise InputError(
                f"There are {len(self.names)} names for {count} spectra. Give one name for each."
            )
        self.band_centers: Array | None = (
            None if band_centers is None else per_band(band_centers, n_bands, "band_centers")
        )
        self.band_unit = band_unit
        self.sources = tuple(sources)
        self.guesses: tuple[str, ...] = ()
        # For the package's own use: not part of the public interface.
        self.holding = Holding()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Spectra(shape={self.values.shape}, band_unit={self.band_unit!r})"


def gaps(centers: Array) -> Array:
    """For each step between ascending `centers`, whether it is a gap.

    >>> gaps(np.array([1, 2, 3, 4, 9, 10, 11])).nonzero()[0].tolist()
    [3]
    """
    from scipy.ndimage import median_filter

    steps = np.diff(centers)
    usual = median_filter(steps, 7, mode="mirror")
    return (steps > _GAP * usual) & (usual > 0)
