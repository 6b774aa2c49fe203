"""Estimating each band's noise, and how it grows with a pixel's brightness."""

import math
from dataclasses import dataclass, replace

import numpy as np

from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.quantiles import median, quantile
from napari_tvnmf.solvers.common.threads import blocks, parallel_map

MEDIAN_SQUARE_OF_NOISE = 0.455
"""The median of a squared standard normal variable."""

_MOST_VALUES = 2**19
"""Values that the estimate reads: enough for each band's noise to within about two per cent."""

_FLOOR = 1e-5
"""The least noise, relative to the signal, that float32 arithmetic can still resolve."""

_FEWEST_ROWS = 4000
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
    lit = _lit(scan.means)
    if len(scan.peaked):
        plain = lit[~np.isin(scan.corners[lit], scan.peaked).any(axis=1)]
        lit = plain if len(plain) > len(lit) / 2 else lit
    rows = lit[:: max(len(lit) // max(_MOST_VALUES // n_bands, _FEWEST_ROWS), 1)]
    runs = [rows[run] for run in blocks(len(rows), n_bands)]
    totals = parallel_map(lambda run: np.einsum("pb->b", np.abs(scan.means[run])), runs)
    magnitude = np.sum(totals, axis=0, dtype=float) / len(rows) if runs else np.ones(n_bands)
    # Bands count about equally towards the level, but a faint one must not make it noisy.
    level_weights = 1 / (magnitude + magnitude.mean())
    level_weights /= level_weights @ magnitude
    floor = _FLOOR * np.maximum(magnitude, max(median(magnitude), 1e-3 * magnitude.mean()))
    if len(rows) < 4 or not scan.has_details:
        return NoiseModel(np.maximum(spectral_roughness(scan.pixels), floor), level_weights)

    # In this unit, squares fit in float32 whatever the data's own.
    unit = float(magnitude.mean())
    details, least_size = _by_band(scan.details, rows, unit), floor / unit
    level = (scan.means @ level_weights.astype(scan.means.dtype))[rows].astype(float)
    level_details = (level_weights * unit).astype(details.dtype) @ details
    squares = _squared_residuals(details, least_size)
    mean_squares = np.einsum("bp->b", squares) / len(rows) + least_size**2
    energy = _energy(squares, mean_squares)
    noise = NoiseModel(floor, level_weights, float(level.mean()))
    if kind != "gaussian":
        noise = _with_growth(noise, level, energy, forced=kind == "poisson")
    relative = noise.relative_variance(level)
    typical = _typical(energy / relative, n_bands)
    variance = (squares @ (typical / relative).astype(np.float32)) / np.float64(typical.sum())
    quantum = value_step(scan.details[rows[:: max(len(rows) // 256, 1)]], scan.cell_size)
    if n_bands < _MANY_BANDS and not noise.slope and not quantum:
        # So few bands cannot predict each other's edges, which a median ignores.
        variance = np.minimum(variance, quantile(squares, 0.5) / MEDIAN_SQUARE_OF_NOISE)
    correlation = 0.0
    if n_bands >= _MANY_BANDS and len(rows) >= 4 * _MANY_BANDS:
        correlation, growth = _shared_between_neighbours(scan, rows, unit, mean_squares, least_size)
        variance *= growth
    variance = variance.astype(float) * unit**2
    if n_bands > 12 and len(rows) < _FEW_CELLS:
        # So few cells cannot tell texture from noise, but smooth spectra can.
        most = 1.5 * spectral_roughness(scan.pixels)
        variance *= min(most**2 / (np.median(variance) or np.inf), 1) or 1

    # A band with a handful of counts has almost no variance, and must not outweigh the others.
    quantum = min(quantum, 30 * math.sqrt(variance.max()))
    least = max(0.01 * median(variance), min(30 * quantum**2 / len(rows), variance.max()))
    return replace(
        noise,
        sigma=np.maximum(np.sqrt(np.maximum(variance, least)), floor),
        slope=noise.slope * _reliability(level, level_details, scan.cell_size),
        quantum=quantum,
        correlation=correlation,
        counts=magnitude.sum() / quantum if quantum else math.inf,
    )


def junk_bands(pixels: Array, noise: NoiseModel) -> Array:
    """Bands of (n, band) that hold only noise, and far more of it than most bands hold signal."""
    pixels = pixels[:: max(len(pixels) // 1024, 1)]
    usual = quantile(np.maximum(pixels.max(axis=0), -pixels.min(axis=0)), 0.9)
    junk: Array = (noise.sigma > 3 * usual) & (usual > 3 * noise.quantum)
    junk[junk] = pixels[:, junk].std(axis=0, dtype=float) < 1.3 * noise.sigma[junk]
    return junk


def value_step(details: Array, cell_size: int) -> float:
    """The step between values, or zero if they have none: only steps can cancel exactly."""
    some = details[:: max(len(details) // 256, 1)]
    steps = np.abs(some[some != 0]) * math.sqrt(cell_size)
    return float(quantile(steps, 0.02)) if 0 < len(steps) < 0.95 * some.size else 0.0


def _reliability(cell_levels: Array, level_details: Array, cell_size: int) -> float:
    """One if the differences in level are mostly real, and less if they are the counts' chance."""
    of_noise = float(np.mean(level_details**2))
    real = max(float(np.var(cell_levels)) - of_noise / cell_size, 0.01 * of_noise)
    return min(real / of_noise, 1.0) if of_noise else 1.0


def spectral_roughness(pixels: Array) -> float:
    """The noise of smooth spectra (n, band), from their second differences."""
    if pixels.shape[1] < 3:
        return 0.0
    return 1.4826 * median(np.abs(np.diff(pixels, 2, axis=1))) / math.sqrt(6)


def _lit(spectra: Array) -> Array:
    """The indices of the rows that are not all zero."""
    lit = spectra[:, spectra.shape[1] // 2] != 0
    dark = np.flatnonzero(~lit)
    for run in blocks(len(dark), spectra.shape[1]):
        lit[dark[run]] = (spectra[dark[run]] != 0).any(axis=1)
    return np.flatnonzero(lit)


def _by_band(spectra: Array, rows: Array, unit: float) -> Array:
    """Some `rows` of (n, band) over `unit`, as (band, row) in float32."""
    table = np.empty((spectra.shape[1], len(rows)), np.float32)

    def fill(run: slice) -> None:
        # A few rows at a time, which stay in the cache while they are turned.
        for first in range(run.start, run.stop, 64):
            few = slice(first, min(first + 64, run.stop))
            table[:, few] = (spectra.take(rows[few], axis=0) / unit).T

    parallel_map(fill, blocks(len(rows), len(table)))
    return table


def _group_stride(n_bands: int, count: int) -> int:
    """A band is regressed on every so many others, since adjacent ones may share their noise."""
    group_size = min(_GROUP_BANDS, max(count // 20, min(count // 4, 8), 1))
    return max(math.ceil(n_bands / group_size), min(n_bands // 12, 3))


def _regression(group: Array, floor: Array) -> tuple[Array, Array]:
    """The matrix that turns (band, n) into each band's residual on the others; its mean square."""
    count = group.shape[1]
    moments = group @ group.T / count
    size = np.maximum(np.sqrt(np.diag(moments)), floor)
    precision = np.linalg.inv(moments / np.outer(size, size) + 1e-12 * np.eye(len(size)))
    own_share = 1 - _leverage(precision, count)
    unbiased = np.sqrt(own_share * count / (count - len(size) + 1))
    to_residuals = precision * np.outer(unbiased * size / np.diag(precision), 1 / size)
    return to_residuals, np.maximum(np.sum(to_residuals @ moments * to_residuals, axis=1), 0)


def _squared_residuals(details: Array, floor: Array) -> Array:
    """Replace `details` (band, n) by the squares of their residuals on other bands."""
    stride = _group_stride(*details.shape)

    def regress(first: int) -> None:
        group = details[first::stride]
        to_residuals = _regression(group.astype(float), floor[first::stride])[0]
        np.square(to_residuals.astype(np.float32) @ group, out=group)

    parallel_map(regress, range(stride))
    return details


def _leverage(precision: Array, count: int) -> Array:
    """The part of each band's residual that is the other bands' noise, let in with the signal."""
    root = np.sqrt(np.diag(precision))
    inverse_eigenvalues, vectors = np.linalg.eigh(precision / np.outer(root, root))
    signal = inverse_eigenvalues * (1 + math.sqrt(len(root) / count)) ** 2 < 0.7
    leverage: Array = vectors[:, signal] ** 2 @ (1 - inverse_eigenvalues[signal])
    return np.minimum(leverage, 0.5 if len(root) > 8 else 0.25)


def _energy(squares: Array, variance: Array) -> Array:
    """Each cell's mean squared residual, with the bands on an equal footing."""
    weights = 1 / np.maximum(variance, 0.01 * median(variance)) / len(squares)
    energy: Array = weights.astype(np.float32) @ squares
    return energy.astype(float)


def _typical(energy: Array, n_bands: int) -> Array:
    """False for the cells, on edges and spikes, whose energy is beyond that of noise."""
    limit = (1 + 3.5 * math.sqrt(2 / (9 * n_bands))) ** 3
    keep, count = np.ones(len(energy), bool), len(energy)
    for _ in range(8):
        keep = energy <= max(limit, 3.0) * (energy @ keep) / count
        before, count = count, int(np.count_nonzero(keep))
        if count < 0.7 * len(keep):  # So many are not outliers: the noise is sparse counts.
            return energy <= quantile(energy, 0.999)
        if count == before:
            break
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
    scan: Scan, rows: Array, unit: float, of_details: Array, floor: Array
) -> tuple[float, Array]:
    """The correlation ρ of adjacent pixels' noise, and a pixel's variance over a detail's.

    Along each axis of a cell, ρ multiplies the variance of a sum by 1 + ρ, and that of a
    difference by 1 − ρ.
    """
    stride, n_axes = _group_stride(len(floor), len(rows)), math.log2(scan.cell_size)
    ratios = np.empty(len(floor))

    def compare(first: int) -> None:
        bands = slice(first, None, stride)
        means = np.divide(scan.means[:, bands][rows], unit, dtype=float)
        ratios[bands] = scan.cell_size * _regression(means.T, floor[bands])[1] / of_details[bands]

    def correlation_from(ratio: float) -> float:
        per_axis: float = ratio ** (1 / n_axes)
        return min((per_axis - 1) / (per_axis + 1), 0.95)

    # One group of bands usually shows that nothing is shared.
    compare(0)
    if correlation_from(median(ratios[::stride])) < 0.8 * _LEAST_CORRELATION:
        return 0.0, np.ones(len(ratios))
    parallel_map(compare, range(1, stride))
    ratio = median(ratios)
    if (correlation := correlation_from(ratio)) < _LEAST_CORRELATION:
        return 0.0, np.ones(len(ratios))
    # The more is shared, the less the details hold, and the more each band's means have to say.
    growth = np.clip(ratios / ratio, 0.1, 10) ** correlation / (1 - correlation) ** n_axes
    return correlation, growth
