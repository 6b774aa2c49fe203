"""How well an unmixing fits its cube."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.execution.blocks import each_block
from napari_tvnmf.analysis.inputs.reader import SpectrumReader
from napari_tvnmf.analysis.inputs.source import PixelSource, Region
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.steps import Progress, Steps
from napari_tvnmf.solvers.common.pixel_sums import projections, squared_misfits
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses, reporting

STAGE = "Measuring the fit"


class FitMeter:
    """Measures pixels once, and from that alone gives their misfit for any abundances.

    A misfit is that of plain least squares, plus the way from that fit to the abundances' own,
    which lies in the endmembers' span. So a cube on disk need not be read again after solving.
    """

    def __init__(self, noise: NoiseModel, model: MixingModel, mean: Array) -> None:
        self._noise, self._mean, self._n = noise, mean, len(model.endmembers)
        background = 0 * mean if model.background is None else model.background
        spectra, root = np.vstack([model.endmembers, background]), len(mean) ** 0.5
        self._weights, self._unit = 1 / (root * noise.sigma), root * float(noise.sigma.mean())
        spanning = spectra[: self._n + (model.background is not None)] * self._weights
        basis = np.linalg.qr(spanning.T).Q.T
        self._shapes, reading = basis / self._weights, basis * self._weights
        plain = self._shapes / self._unit
        gram = plain @ plain.T
        self._directions = np.vstack([reading, plain / self._unit - gram @ reading])
        self._gram = gram.astype(np.float32)
        self._places = (np.vstack([reading, noise.level_weights]) @ spectra.T).astype(np.float32)
        self.n_measures = 2 * len(basis) + 3

    def measure(self, values: Array) -> Array:
        """(measure, ...) for the spectra (..., band).

        They are the coordinates of the least-squares fit, the products of what it leaves with the
        plain shapes, and the three `squared_misfits` of that fit.
        """
        pixels = values.reshape(-1, values.shape[-1])
        products = projections(pixels, self._directions, 0 * self._mean)[0]
        fit = products[:, : len(self._shapes)], self._shapes
        sums = squared_misfits(pixels, *fit, self._weights, self._mean, self._unit)
        measures = np.empty((self.n_measures, len(pixels)), np.float32)
        measures[:-3], measures[-3:] = products.T, sums
        return measures.reshape(-1, *values.shape[:-1])

    def images(
        self, measures: Array, valid: Array, abundances: Array, brightness: Array
    ) -> Work[dict[str, Array]]:
        """An unmixing's images: the maps, set to NaN where not `valid`, and the residual.

        "error" and "spread" are each pixel's plain squared distance from its fit and from the mean.
        """
        flat, rank = measures.reshape(self.n_measures, -1), len(self._gram)
        shares, levels = abundances.reshape(-1, self._n), brightness.ravel()
        residual, error = np.empty((2, flat.shape[1]), np.float32)

        def measure(run: slice) -> None:
            fit = self._places[:, :-1] @ shares[run].T
            fit *= levels[run]
            fit += self._places[:, -1:]
            way = np.subtract(flat[:rank, run], fit[:-1], out=fit[:-1])
            squares = flat[-3, run] + np.einsum("kp,kp->p", way, way)
            residual[run] = np.sqrt(squares / self._noise.relative_variance(fit[-1]))
            slopes = self._gram @ way + 2 * flat[rank:-3, run]
            error[run] = np.maximum(flat[-2, run] + np.einsum("kp,kp->p", way, slopes), 0)

        yield from map_with_pauses(measure, blocks(flat.shape[1], 4 * rank))
        images = {
            "abundances": abundances,
            "brightness": brightness,
            "residual": residual.reshape(valid.shape),
            "error": error.reshape(valid.shape),
        }
        for image in () if valid.all() else images.values():
            image[~valid] = np.nan
        return images | {"spread": measures[-1].copy()}


def with_fit(
    source: PixelSource,
    reader: SpectrumReader,
    noise: NoiseModel,
    model: MixingModel,
    mean: Array,
    abundances: Array,
    brightness: Array,
) -> Steps[dict[str, Array]]:
    """`FitMeter.images`, for pixels that have not been measured yet."""
    meter, valid = FitMeter(noise, model, mean), np.empty(source.shape, bool)
    measures = np.empty((meter.n_measures, *source.shape), np.float32)

    def measure(block: PixelSource, region: Region) -> None:
        values, valid[region] = reader.read(block)
        measures[(slice(None), *region)] = meter.measure(values)

    yield from each_block(source, measure, lambda *_: None, STAGE)
    fitting = meter.images(measures, valid, abundances, brightness)
    return (yield from reporting(fitting, Progress(STAGE, 1)))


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
        used = slice(None) if valid.all() else valid.ravel()
        self._error += error.ravel()[used].sum(dtype=float)
        self._spread += spread.ravel()[used].sum(dtype=float)
        self._residual += np.sum(images["residual"].ravel()[used] ** 2, dtype=float)
        abundances = images["abundances"].reshape(-1, len(self._totals))[used]
        weights = (
            images["brightness"].ravel()[used]
            if self._of_amounts
            else np.ones(len(abundances), "f4")
        )
        self._totals += weights @ abundances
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
