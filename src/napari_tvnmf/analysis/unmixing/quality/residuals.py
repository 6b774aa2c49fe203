"""How well an unmixing fits its cube."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import amounts_of
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.pixel_sums import squared_misfits


def with_fit(
    source: PixelSource,
    reader: SpectrumReader,
    noise: NoiseModel,
    endmembers: Array,
    abundances: Array,
    brightness: Array,
) -> Steps[dict[str, Array]]:
    """An unmixing's images: the maps, set to NaN where masked, the residual and the plain error."""
    bands, unit = reader.bands, float(noise.sigma.mean())
    levels = (endmembers @ noise.level_weights).astype(np.float32)
    to_means = np.array([noise.sigma**-2.0, np.full(len(bands), unit**-2)]) / len(bands)
    residual, error = np.empty((2, *source.shape), np.float32)

    def measure(block: PixelSource, region: Region) -> None:
        values, valid = reader.read(block)
        amounts = amounts_of(abundances[region], brightness[region]).reshape(-1, len(endmembers))
        means = squared_misfits(values.reshape(-1, len(bands)), amounts, endmembers, to_means)
        relative = means[:, 0] / noise.relative_variance(amounts @ levels)
        residual[region] = np.sqrt(relative).reshape(block.shape)
        error[region] = means[:, 1].reshape(block.shape)
        for image in (abundances, brightness, residual, error):
            image[region][~valid] = np.nan

    yield from each_block(source, measure, lambda *_: None, "Measuring the fit")
    return {
        "abundances": abundances,
        "brightness": brightness,
        "residual": residual,
        "error": error,
    }


class FitTotals:
    """Sums over the parts of an unmixing's images."""

    def __init__(self, n_endmembers: int, *, of_amounts: bool) -> None:
        self._of_amounts = of_amounts
        self._totals = np.zeros(n_endmembers)
        self._count = 0
        self._error = self._residual = 0.0

    def add(self, images: dict[str, Array]) -> dict[str, Array]:
        """Count one part, and return those of its images that the result keeps."""
        images = dict(images)
        error = images.pop("error")
        valid = ~np.isnan(error)
        self._count += int(np.count_nonzero(valid))
        self._error += error[valid].sum(dtype=float)
        self._residual += np.sum(images["residual"][valid] ** 2, dtype=float)
        abundances = images["abundances"].reshape(-1, len(self._totals))
        weights = images["brightness"][valid] if self._of_amounts else np.ones(valid.sum(), "f4")
        self._totals += weights @ (abundances if valid.all() else abundances[valid.ravel()])
        return images

    @property
    def shares(self) -> Array:
        total = self._totals.sum()
        return (
            self._totals / total if total > 0 else np.full_like(self._totals, 1 / len(self._totals))
        )

    @property
    def residual(self) -> float:
        """The root mean square of the residual image."""
        return float(np.sqrt(self._residual / max(self._count, 1)))

    def variance_explained(self, pixels: Array, noise: NoiseModel) -> float:
        """One minus the error over the variance between `pixels`, a sample of the cube."""
        variance = float(np.mean(np.var(pixels / pixels.dtype.type(noise.sigma.mean()), axis=0)))
        return max(1 - self._error / max(self._count, 1) / variance, 0.0) if variance else 1.0
