"""How well an unmixing fits its cube."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.sampling.outcasts import blank_pixels
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Steps
from napari_tvnmf.solvers.common.pixel_sums import squared_misfits


def with_fit(
    source: PixelSource,
    reader: SpectrumReader,
    noise: NoiseModel,
    model: MixingModel,
    mean: Array,
    abundances: Array,
    brightness: Array,
    *,
    skip_blank: bool = False,
) -> Steps[dict[str, Array]]:
    """An unmixing's images: the maps, set to NaN where masked, and the residual.

    "error" and "spread" are each pixel's plain squared distance from its fit and from `mean`. With
    `skip_blank`, padding has neither brightness nor misfit.
    """
    bands, unit, endmembers = reader.bands, float(noise.sigma.mean()), model.endmembers
    if model.background is not None:
        endmembers = np.vstack([endmembers, model.background])
    levels = (endmembers @ noise.level_weights).astype(np.float32)
    root = len(bands) ** 0.5
    residual, error, spread = np.empty((3, *source.shape), np.float32)

    def measure(block: PixelSource, region: Region) -> None:
        values, valid = reader.read(block)
        pixels = values.reshape(-1, len(bands))
        # A background's amount is one.
        amounts = np.ones((valid.size, len(endmembers)), np.float32)
        for column, image in zip(amounts.T, np.moveaxis(abundances[region], -1, 0), strict=False):
            column[:] = (image * brightness[region]).ravel()
        means = squared_misfits(
            pixels, amounts, endmembers, 1 / (root * noise.sigma), mean, root * unit
        )
        means[0] = np.sqrt(means[0] / noise.relative_variance(amounts @ levels))
        residual[region], error[region], spread[region] = means.reshape(3, *block.shape)
        if skip_blank and (blank := blank_pixels(values)).any():
            for image in (brightness, residual, error, spread):
                image[region][blank] = 0
        for image in () if valid.all() else (abundances, brightness, residual, error):
            image[region][~valid] = np.nan

    yield from each_block(source, measure, lambda *_: None, "Measuring the fit")
    return {
        "abundances": abundances,
        "brightness": brightness,
        "residual": residual,
        "error": error,
        "spread": spread,
    }


class FitTotals:
    """Sums over the parts of an unmixing's images."""

    def __init__(self, n_endmembers: int, *, of_amounts: bool) -> None:
        self._of_amounts = of_amounts
        self._totals = np.zeros(n_endmembers)
        self._count = 0
        self._error = self._spread = self._residual = 0.0

    def add(self, images: dict[str, Array]) -> dict[str, Array]:
        """Count one part, and return those of its images that the result keeps."""
        images = dict(images)
        error, spread = images.pop("error"), images.pop("spread")
        valid = ~np.isnan(error)
        self._count += int(np.count_nonzero(valid))
        self._error += error[valid].sum(dtype=float)
        self._spread += spread[valid].sum(dtype=float)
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

    @property
    def variance_explained(self) -> float:
        """One minus the error over the variance between the pixels."""
        return max(1 - float(self._error / self._spread), 0.0) if self._spread else 1.0
