"""What a specialist would run instead, each as its source advises.

An unmixer takes a cube (y, x, band) and a count, and gives endmembers (n, band) and abundances
(y, x, n) that sum to one. A denoiser takes a cube and gives one.
"""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable

import numpy as np
import spectral
from pymcr.mcr import McrAR
from scipy.optimize import nnls
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning

Unmixing = tuple[np.ndarray, np.ndarray]

logging.getLogger("pymcr.mcr").disabled = True  # It writes its progress into the tables.


def vca_fcls(cube: np.ndarray, count: int) -> Unmixing:
    """Vertex component analysis, then fully constrained least squares.

    The second is Heinz and Chang's (IEEE TGRS 39, 2001): non-negative least squares with a heavily
    weighted row of ones.
    """
    pixels = _pixels(cube)
    endmembers = vca(pixels, count)
    weight = 1e3 * np.abs(endmembers).max()
    basis, triangle = np.linalg.qr(np.column_stack([endmembers, np.full(count, weight)]).T)
    targets = pixels @ basis[:-1] + weight * basis[-1]
    return _as_maps(cube, endmembers, np.array([nnls(triangle, row)[0] for row in targets]))


def vca(pixels: np.ndarray, count: int, starts: int = 10) -> np.ndarray:
    """Nascimento and Bioucas-Dias (IEEE TGRS 43, 2005), with their choice of projection by SNR.

    Its directions are random, so the largest simplex of several `starts` is kept.
    """
    mean = pixels.mean(axis=0)
    axes = _leading(pixels - mean, count)
    power = np.mean(np.sum(pixels**2, axis=1))
    kept = np.mean(np.sum(((pixels - mean) @ axes) ** 2, axis=1)) + mean @ mean
    if kept - count / len(mean) * power > 10**1.5 * count * (power - kept):
        axes, mean = _leading(pixels, count), 0
        scores = pixels @ axes
        height = scores @ scores.mean(axis=0)
        points = scores / np.where(height > 0, height, np.inf)[:, None]
    else:
        axes = axes[:, : count - 1]
        scores = (pixels - mean) @ axes
        reach = np.linalg.norm(scores, axis=1).max()
        points = np.column_stack([scores, np.full(len(scores), reach)])

    def vertices(rng: np.random.Generator) -> list[int]:
        found: list[int] = []
        for _ in range(count):
            spanned = points[found].T if found else np.eye(count)[:, -1:]
            direction = rng.standard_normal(count)
            direction -= spanned @ np.linalg.pinv(spanned) @ direction
            found.append(int(np.abs(points @ direction).argmax()))
        return found

    trials = (vertices(np.random.default_rng(seed)) for seed in range(starts))
    return (
        scores[max(trials, key=lambda found: np.linalg.slogdet(points[found])[1])] @ axes.T + mean
    )


def mcr_als(cube: np.ndarray, count: int) -> Unmixing:
    """pyMCR (Camp, J. Res. NIST 124, 2019), with both factors non-negative.

    It needs a first estimate of the spectra, and gets the purest pixels', from `vca`.
    """
    pixels = _pixels(cube)
    model = McrAR(c_regr="NNLS", st_regr="NNLS")
    model.fit(pixels, ST=vca(pixels, count).clip(0))
    return _as_maps(cube, model.ST_opt_, model.C_opt_)


def nmf(cube: np.ndarray, count: int) -> Unmixing:
    """scikit-learn's `NMF` with its defaults. It refuses negative values, so they become zero."""
    return _as_maps(cube, *_factorized(_pixels(cube).clip(0), count))


def poisson_nmf(cube: np.ndarray, count: int) -> Unmixing:
    """`nmf` after Keenan and Kotula's scaling (Surf. Interface Anal. 36, 2004), as in HyperSpy."""
    pixels = _pixels(cube).clip(0)
    by_band, by_pixel = (np.sqrt(pixels.mean(axis=axis, keepdims=True)) for axis in (0, 1))
    scale = by_band * by_pixel
    endmembers, amounts = _factorized(pixels / np.where(scale > 0, scale, 1), count)
    return _as_maps(cube, endmembers * by_band, amounts * by_pixel)


def espm_nmf(cube: np.ndarray, count: int) -> Unmixing:
    """espm's `SmoothNMF` (Teurtrie et al., Mach. Learn.: Sci. Technol. 5, 2024), for EDS counts.

    It has the Poisson likelihood and the smoothing that its docstring gives, but not its model of
    the X-ray lines, which needs each specimen's elements and the detector's parameters. It pins
    PyQt5 and old releases of other packages, so it needs an environment of its own.
    """
    from espm.estimators import SmoothNMF

    model = SmoothNMF(
        n_components=count,
        lambda_L=1.0,
        shape_2d=cube.shape[:2],
        simplex_H=True,
        simplex_W=False,
        max_iter=500,
        tol=1e-6,
        random_state=0,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        model.fit_transform(_pixels(cube).clip(0).T)
    return _as_maps(cube, model.W_.T, model.H_.T)


def truncated_pca(cube: np.ndarray) -> np.ndarray:
    """At Gavish and Donoho's threshold for unknown noise (IEEE Trans. Inf. Theory 60, 2014)."""
    pixels = _pixels(cube)
    mean = pixels.mean(axis=0)
    left, lengths, right = np.linalg.svd(pixels - mean, full_matrices=False)
    aspect = min(pixels.shape) / max(pixels.shape)
    factor = np.polyval([0.56, -0.95, 1.82, 1.43], aspect)
    rank = max(np.count_nonzero(lengths > factor * np.median(lengths)), 1)
    return (mean + left[:, :rank] * lengths[:rank] @ right[:rank]).reshape(cube.shape)


def mnf(cube: np.ndarray) -> np.ndarray:
    """Spectral Python's minimum noise fraction (Green et al., IEEE TGRS 26, 1988).

    The noise comes from differences of neighbours. Components are kept down to the largest
    eigenvalue that noise alone would give, which is the Marchenko-Pastur bound.
    """
    cube = np.asarray(cube, float)
    varying = np.ptp(cube, axis=(0, 1)) > 0
    bands, denoised = cube[..., varying], cube.copy()
    transform = spectral.mnf(spectral.calc_stats(bands), spectral.noise_from_diffs(bands))
    noise_edge = (1 + np.sqrt(bands.shape[-1] / bands[..., 0].size)) ** 2
    count = max(transform.num_with_snr(noise_edge - 1), 1)
    denoised[..., varying] = transform.denoise(bands, num=count).real
    return denoised


UNMIXERS: dict[str, Callable[[np.ndarray, int], Unmixing]] = {
    "VCA + FCLS": vca_fcls,
    "MCR-ALS": mcr_als,
    "NMF": nmf,
    "NMF, Poisson-scaled": poisson_nmf,
}
DENOISERS = {"Truncated PCA": truncated_pca, "MNF": mnf}


def _pixels(cube: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(cube, float).reshape(-1, cube.shape[-1]))


def _leading(pixels: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1][:, :count]


def _factorized(pixels: np.ndarray, count: int) -> Unmixing:
    model = NMF(count, random_state=0)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        amounts = model.fit_transform(pixels)
    return model.components_, amounts


def _as_maps(cube: np.ndarray, endmembers: np.ndarray, amounts: np.ndarray) -> Unmixing:
    """Factors have no scale of their own: it is set so that the amounts most nearly sum to one."""
    scale = nnls(amounts, np.ones(len(amounts)))[0]
    if not scale.all():
        scale = 1 / np.maximum(amounts.max(axis=0), 1e-30)
    amounts = amounts * scale
    fractions = amounts / np.maximum(amounts.sum(axis=1, keepdims=True), 1e-30)
    return endmembers / scale[:, None], fractions.reshape(*cube.shape[:-1], -1)
