"""A cube's bands as the widgets show them."""

from typing import NamedTuple

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import Result
from napari_tvnmf.model.spectra import Spectra, gaps
from napari_tvnmf.model.units import band_axis_label, convert

_FEW_BANDS = 32
_RED_GREEN_BLUE_NM = np.array([640, 550, 460])
_COLOR_TOLERANCE_NM = 40


class BandAxis(NamedTuple):
    centers: Array | None
    unit: str | None
    good: Array

    @classmethod
    def of(cls, item: Cube | Result) -> "BandAxis":
        return cls(item.band_centers, item.band_unit, item.good_bands)

    @property
    def positions(self) -> Array:
        """The band centres, or the band numbers where there are none."""
        return np.arange(len(self.good), dtype=float) if self.centers is None else self.centers

    @property
    def title(self) -> str:
        return band_axis_label(self.unit, self.centers is not None)

    def label(self, band: int) -> str:
        if self.centers is None:
            return f"band {band}"
        return f"{self.centers[band]:.5g} {self.unit or ''}".strip()

    def nearest(self, position: float) -> int:
        return int(np.nanargmin(np.abs(self.positions - position)))

    def natural_color(self) -> list[int] | None:
        """The good bands nearest to red, green and blue, if there are such."""
        if self.unit not in ("nm", "µm"):
            return None
        nanometres = convert(self.positions, self.unit, "nm")
        distances = np.where(self.good, np.abs(nanometres - _RED_GREEN_BLUE_NM[:, None]), np.inf)
        close = (distances.min(axis=1) < _COLOR_TOLERANCE_NM).all()
        return distances.argmin(axis=1).tolist() if close else None

    def false_color(self) -> list[int]:
        """Natural colour, or else three good bands spread over the range."""
        good = np.flatnonzero(self.good) if self.good.any() else np.arange(len(self.good))
        positions = self.positions[good]
        targets = np.quantile(positions, [5 / 6, 1 / 2, 1 / 6])
        spread = [int(good[np.abs(positions - target).argmin()]) for target in targets]
        return self.natural_color() or spread

    def curve(self, values: Array) -> tuple[Array, Array]:
        """A spectrum as x and y in ascending order, with NaN at bad bands and across gaps."""
        order = np.argsort(self.positions, kind="stable")
        x, y = self.positions[order], np.where(self.good, values, np.nan)[order]
        if len(x) <= _FEW_BANDS:
            return x, y
        breaks = np.flatnonzero(gaps(x)) + 1
        return np.insert(x, breaks, x[breaks]), np.insert(y, breaks, np.nan)

    def fit(self, spectra: Spectra) -> Spectra:
        """`spectra` on these bands: resampled if both sides have band centres."""
        from napari_tvnmf.analysis.spectra.resampling import resample

        if self.centers is not None and spectra.band_centers is not None:
            return resample(spectra, self.centers, self.unit)
        if spectra.values.shape[1] != len(self.good):
            lacking = "the cube has" if self.centers is None else "the spectra have"
            raise InputError(
                f"The spectra have {spectra.values.shape[1]} bands and the cube {len(self.good)}, "
                f"and {lacking} no band centres to resample by. Give both band centres (a cube's "
                "are set in the Data tab), or use spectra on the same bands."
            )
        return spectra
