"""The fitted mixing model, which is applied to a cube, a preview or a series alike."""

from dataclasses import dataclass, field

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult


@dataclass(frozen=True)
class MixingModel:
    """Endmembers on the bands in use, and how to map them: `scale` divides each band in the fit."""

    endmembers: Array
    scale: Array
    free_brightness: bool
    dark_background: bool
    details: dict[str, object] = field(default_factory=dict)

    @classmethod
    def of_result(cls, result: UnmixResult, statistics: CubeStatistics) -> "MixingModel":
        """The model behind a result, for the cube that `statistics` describe."""
        return cls(
            statistics.scan.bands.take(result.endmembers),
            fit_scale(statistics, len(result.endmembers)),
            result.settings["brightness"] == "on",
            result.dark_background,
        )


def fit_scale(statistics: CubeStatistics, count: int) -> Array:
    """Each band's noise, evened out where the misfit of `count` endmembers is the larger error."""
    components, sigma = statistics.components, statistics.noise.sigma
    beyond = slice(count, components.n_significant)
    excess = (components.eigenvalues[beyond] - 1) * ~components.spiky[beyond]
    misfit = excess @ np.mean((components.vectors[beyond] * sigma) ** 2, axis=1)
    scale: Array = np.sqrt(sigma**2 + min(misfit / statistics.scan.cell_size, np.mean(sigma**2)))
    return scale
