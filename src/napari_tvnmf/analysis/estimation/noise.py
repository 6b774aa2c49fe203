"""Estimating each band's noise, and how it grows with a pixel's brightness."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import parallel_map

MEDIAN_SQUARE_OF_NOISE = 0.455
"""The median of a squared standard normal variable."""

_MOST_VALUES = 2**19
"""Values that the estimate reads: enough for each band's noise to within about two per cent."""

_FLOOR = 1e-5
"""The least noise, relative to the signal, that float32 arithmetic can still resolve."""

_MANY_BANDS = 32
_GROUP_BANDS = 64
_FEW_CELLS = 160
_LEAST_CORRELATION = 0.1
"""Less may be signal that the regression left in the cells' means."""


@dataclass(frozen=True)
class NoiseModel:
    """The variance at pixel p and band b is `sigma[b]`² × `relative_variance(level of p)`.

    A spectrum's level is `spectrum @ level_weights`. `slope` is zero for Gaussian noise.
    `quantum` is the least step between values, such as one count, and `counts` how many of those
    an average pixel holds. `correlation` is that of adjacent pixels' noise, as after resampling.
    """

    sigma: Array
    level_weights: Array
    mean_level: float = 0.0
    slope: float = 0.0
    least_variance: float = 1.0
    quantum: float = 0.0
    counts: float = math.inf
    correlation: float = 0.0

    @property
    def kind(self) -> str:
        return "poisson" if self.slope else "gaussian"

    def relative_variance(self, level: Array) -> Array:
        """A pixel's variance relative to the average pixel's."""
        return np.maximum(1 + self.slope * (level - self.mean_level), self.least_variance)

    @property
    def outlier_scale(self) -> Array:
        """Each band's unit for judging rare events: a stray count or two is never one."""
        return np.hypot(self.sigma, self.quantum)

    def are_spikes(self, differences: Array, variance: Array) -> Array:
        """Whether each of `differences` from neighbours is in a band or two, like a cosmic ray."""
        spiked = np.zeros(len(differences), bool)
        if len(self.sigma) >= _MANY_BANDS:
            sizes = np.abs(differences) / self.outlier_scale.astype(differences.dtype)
            largest = sizes.max(axis=1)
            high = np.flatnonzero(largest > 7 * np.sqrt(np.maximum(variance, 1)))
            spiked[high] = largest[high] > 3 * np.partition(sizes[high], -4, axis=1)[:, -4]
        return spiked


def estimate_noise(scan: Scan, kind: str) -> NoiseModel:
    """The noise is what neither a pixel's neighbours nor its other bands can predict."""
    n_bands = len(scan.bands)
    # Cells without any signal are padding or clipped background, and say nothing about noise.
    lit = np.flatnonzero(scan.means.any(axis=1))
    rows = lit[:: max(len(lit) // max(_MOST_VALUES // n_bands, 4000), 1)]
    means = scan.means[rows]
    magnitude = np.abs(means).mean(axis=0, dtype=float) if len(rows) else np.ones(n_bands)
    # Bands count about equally towards the level, but a faint one must not make it noisy.
    level_weights = 1 / (magnitude + magnitude.mean())
    level_weights /= level_weights @ magnitude
    floor = _FLOOR * np.maximum(magnitude, max(np.median(magnitude), 1e-3 * magnitude.mean()))
    if len(rows) < 4 or not scan.has_details:
        return NoiseModel(np.maximum(spectral_roughness(scan.pixels), floor), level_weights)

    details = scan.details[rows]
    squares = _squared_residuals(details, floor)
    energy, level = _energy(squares, floor), means @ level_weights
    noise = NoiseModel(floor, level_weights, float(level.mean()))
    if kind != "gaussian":
        noise = _with_growth(noise, level, energy, forced=kind == "poisson")
    relative = noise.relative_variance(level)
    typical = _typical(energy / relative, n_bands)
    variance = (typical / relative) @ squares / np.count_nonzero(typical)
    quantum = value_step(details, scan.cell_size)
    if n_bands < _MANY_BANDS and not noise.slope and not quantum:
        # So few bands cannot predict each other's edges, which a median ignores.
        variance = np.minimum(variance, np.median(squares, axis=0) / MEDIAN_SQUARE_OF_NOISE)
    correlation = 0.0
    if n_bands >= _MANY_BANDS and len(rows) >= 4 * _MANY_BANDS:
        correlation, growth = _shared_between_neighbours(means, squares, floor, scan.cell_size)
        variance *= growth
    if n_bands > 12 and len(rows) < _FEW_CELLS:
        # So few cells cannot tell texture from noise, but smooth spectra can.
        most = 1.5 * spectral_roughness(scan.pixels)
        variance *= min(most**2 / (np.median(variance) or np.inf), 1) or 1

    # A band with a handful of counts has almost no variance, and must not outweigh the others.
    quantum = min(quantum, 30 * math.sqrt(variance.max()))
    least = max(0.01 * np.median(variance), min(30 * quantum**2 / len(rows), variance.max()))
    return replace(
        noise,
        sigma=np.maximum(np.sqrt(np.maximum(variance, least)), floor),
        slope=noise.slope * _reliability(level, details @ level_weights, scan.cell_size),
        quantum=quantum,
        correlation=correlation,
        counts=magnitude.sum() / quantum if quantum else math.inf,
    )


def junk_bands(pixels: Array, noise: NoiseModel) -> Array:
    """Bands of (n, band) that hold only noise, and far more of it than most bands hold signal."""
    pixels = pixels[:: max(len(pixels) // 1024, 1)]
    usual = np.quantile(np.maximum(pixels.max(axis=0), -pixels.min(axis=0)), 0.9)
    junk: Array = (noise.sigma > 3 * usual) & (usual > 3 * noise.quantum)
    junk[junk] = pixels[:, junk].std(axis=0, dtype=float) < 1.3 * noise.sigma[junk]
    return junk


def value_step(details: Array, cell_size: int) -> float:
    """The step between values, or zero if they have none: only steps can cancel exactly."""
    some = details[:: max(len(details) // 256, 1)]
    steps = np.abs(some[some != 0]) * math.sqrt(cell_size)
    return float(np.quantile(steps, 0.02)) if 0 < len(steps) < 0.95 * some.size else 0.0


def _reliability(cell_levels: Array, level_details: Array, cell_size: int) -> float:
    """One if the differences in level are mostly real, and less if they are the counts' chance."""
    of_noise = float(np.mean(level_details**2))
    real = max(float(np.var(cell_levels)) - of_noise / cell_size, 0.01 * of_noise)
    return min(real / of_noise, 1.0) if of_noise else 1.0


def spectral_roughness(pixels: Array) -> float:
    """The noise of smooth spectra (n, band), from their second differences."""
    if pixels.shape[1] < 3:
        return 0.0
    return 1.4826 * float(np.median(np.abs(np.diff(pixels, 2, axis=1)))) / math.sqrt(6)


def _squared_residuals(spectra: Array, floor: Array) -> Array:
    """The squares of each band's residual after regression on other bands.

    The others are every few bands, since resampled data shares its noise between adjacent ones.
    """
    count, n_bands = spectra.shape
    group_size = min(_GROUP_BANDS, max(count // 20, min(count // 4, 8), 1))
    stride = max(math.ceil(n_bands / group_size), min(n_bands // 12, 3))
    squares = np.empty((n_bands, count))

    def regress(first: int) -> None:
        group = np.array(spectra[:, first::stride], float, order="C")
        moments = group.T @ group / count
        size = np.maximum(np.sqrt(np.diag(moments)), floor[first::stride])
        precision = np.linalg.inv(moments / np.outer(size, size) + 1e-12 * np.eye(len(size)))
        own_share = 1 - _leverage(precision, count)
        unbiased = np.sqrt(own_share * count / (count - len(size) + 1))
        to_residuals = precision * np.outer(unbiased * size / np.diag(precision), 1 / size)
        np.square(to_residuals @ group.T, out=squares[first::stride])

    parallel_map(regress, range(stride))
    return squares.T


def _leverage(precision: Array, count: int) -> Array:
    """The part of each band's residual that is the other bands' noise, let in with the signal."""
    root = np.sqrt(np.diag(precision))
    inverse_eigenvalues, vectors = np.linalg.eigh(precision / np.outer(root, root))
    signal = inverse_eigenvalues * (1 + math.sqrt(len(root) / count)) ** 2 < 0.7
    leverage: Array = vectors[:, signal] ** 2 @ (1 - inverse_eigenvalues[signal])
    return np.minimum(leverage, 0.5 if len(root) > 8 else 0.25)


def _energy(squares: Array, floor: Array) -> Array:
    """Each cell's mean squared residual, with the bands on an equal footing."""
    variance = squares.mean(axis=0)
    energy: Array = squares @ (1 / np.maximum(variance, 0.01 * np.median(variance) + floor**2))
    return energy / squares.shape[1]


def _typical(energy: Array, n_bands: int) -> Array:
    """False for the cells, on edges and spikes, whose energy is beyond that of noise."""
    limit = (1 + 3.5 * math.sqrt(2 / (9 * n_bands))) ** 3
    keep = np.ones(len(energy), bool)
    for _ in range(8):
        keep = energy <= max(limit, 3.0) * energy[keep].mean()
        if keep.mean() < 0.7:  # So many are not outliers: the noise is sparse counts.
            return energy <= np.quantile(energy, 0.999)
    return keep


def _with_growth(noise: NoiseModel, level: Array, energy: Array, *, forced: bool) -> NoiseModel:
    """Add a line of variance against level, if it is forced or the rise is unmistakable."""
    n_bands = len(noise.sigma)
    counting = replace(noise, slope=1.0, least_variance=0.05)
    groups = np.array_split(np.argsort(level), np.clip(len(level) // 32, 2, 16))
    groups = [group[_typical(energy[group], n_bands)] for group in groups]
    levels = np.array([level[group].mean() for group in groups])
    variances = np.array([energy[group].mean() for group in groups])
    errors = np.array([energy[group].std() / math.sqrt(len(group)) for group in groups])
    if not (variances.max() > 0 and np.ptp(levels) > 1e-3):
        return counting if forced else noise
    weights = 1 / (variances + 0.1 * variances.mean())
    slope, at_mean = np.polyfit(levels - noise.mean_level, variances, 1, w=weights)
    rise = slope * np.ptp(levels)
    misfit = np.std(variances - slope * levels)
    clear = rise > max(0.2 * at_mean, 6 * np.hypot(errors[0], errors[-1]), 5 * misfit)
    if not (clear and at_mean > 0):
        return counting if forced else noise
    least = float(np.clip(variances.min() / at_mean, 0.05, 1))
    return replace(noise, slope=float(slope / at_mean), least_variance=least)


def _shared_between_neighbours(
    means: Array, squares: Array, floor: Array, cell_size: int
) -> tuple[float, Array]:
    """The correlation ρ of adjacent pixels' noise, and a pixel's variance over a detail's.

    Along each axis of a cell, ρ multiplies the variance of a sum by 1 + ρ, and that of a
    difference by 1 − ρ.
    """
    of_means = cell_size * _squared_residuals(means, floor).mean(axis=0)
    ratios = of_means / (squares.mean(axis=0) + floor**2)
    ratio, n_axes = float(np.median(ratios)), math.log2(cell_size)
    per_axis = ratio ** (1 / n_axes)
    correlation = min((per_axis - 1) / (per_axis + 1), 0.95)
    if correlation < _LEAST_CORRELATION:
        return 0.0, np.ones(len(ratios))
    # The more is shared, the less the details hold, and the more each band's means have to say.
    growth = np.clip(ratios / ratio, 0.1, 10) ** correlation / (1 - correlation) ** n_axes
    return correlation, growth
