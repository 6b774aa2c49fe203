"""The fitted mixing model, which is applied to a cube, a preview or a series alike."""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.unmixing.rank import linear_rank
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult


@dataclass(frozen=True)
class MixingModel:
    """pixel = background + brightness · (abundances @ endmembers), on the bands in use.

    `scale` divides each band in the fit. With `maps_are_amounts` they include the brightness.
    """

    endmembers: Array
    scale: Array
    free_brightness: bool
    maps_are_amounts: bool
    background: Array | None = None
    is_calibrated: bool = False
    """Whether every spectrum was known, and the amounts are for comparing with other images'."""

    @classmethod
    def of_result(cls, result: UnmixResult, statistics: CubeStatistics) -> "MixingModel":
        """The model behind a result, for the cube that `statistics` describe."""
        bands = statistics.scan.bands
        return cls(
            bands.take(result.endmembers),
            fit_scale(statistics),
            result.settings["brightness"] == "on",
            result.dark_background,
            None if result.background is None else bands.take(result.background),
            result.dark_background and result.n_known == len(result.endmembers),
        )


def fit_scale(statistics: CubeStatistics) -> Array:
    """Each band's noise, evened out where the materials' own variation is the larger error."""
    components, sigma = statistics.components, statistics.noise.sigma
    beyond = slice(linear_rank(components), components.n_significant)
    excess = (components.eigenvalues[beyond] - 1) * ~components.spiky[beyond]
    misfit = excess @ np.mean((components.vectors[beyond] * sigma) ** 2, axis=1)
    scale: Array = np.sqrt(sigma**2 + min(misfit / statistics.scan.cell_size, np.mean(sigma**2)))
    return scale
