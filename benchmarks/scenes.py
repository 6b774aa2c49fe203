"""The real scenes with their references, and the scores that compare a result with them."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io
import tifffile
from harness import data_path
from scipy.optimize import linear_sum_assignment

DYES = ("cellmask", "golgi", "hoechst", "lyso", "mito")


@dataclass
class Case:
    """A cube (y, x, band), its reference endmembers and, if known, its abundances.

    `unit_length` marks labels that ignore brightness, and `scored_bands` the bands of the
    reference where the cube has more. `with_background` marks references that were measured with
    it, and `counts` are the numbers of materials that are right, if not that of the references.
    With `substrate`, one of those is uniform, and may be fitted as the background.
    """

    cube: np.ndarray
    endmembers: np.ndarray
    abundances: np.ndarray | None = None
    unit_length: bool = False
    scored_bands: np.ndarray | None = None
    with_background: bool = True
    counts: tuple[int, ...] = ()
    substrate: bool = False

    @property
    def count(self) -> int:
        return self.counts[0] if self.counts else len(self.endmembers)


def _image(matrix: np.ndarray, side: int) -> np.ndarray:
    return np.ascontiguousarray(matrix.T.reshape(side, side, -1, order="F"))


def _labelled(cube: np.ndarray, reference: Path) -> Case:
    labels = scipy.io.loadmat(reference)
    return Case(cube, labels["M"].T, _image(labels["A"], len(cube)), unit_length=True)


def samson() -> Case:
    cube = _image(scipy.io.loadmat(data_path("scenes", "samson/samson_1.mat"))["V"], 95)
    return _labelled(cube, data_path("scenes", "samson/end3.mat"))


def jasper() -> Case:
    cube = _image(scipy.io.loadmat(data_path("scenes", "jasper/jasperRidge2_R198.mat"))["Y"], 100)
    return _labelled(cube, data_path("scenes", "jasper/end4.mat"))


def jasper_all_bands() -> Case:
    contents = scipy.io.loadmat(data_path("scenes", "jasper/JasperRidge2_F224_2.mat"))
    case = _labelled(_image(contents["Y"], 100), data_path("scenes", "jasper/end4.mat"))
    case.scored_bands = contents["SlectBands"].ravel().astype(int) - 1
    return case


def lambda_stack(*parts: str) -> np.ndarray:
    return np.moveaxis(np.squeeze(tifffile.imread(data_path(*parts))), 0, -1)


def dye_controls() -> np.ndarray:
    """(dye, y, x, band)"""
    return np.array([lambda_stack("scenes", f"dyes/control_{dye}.lsm") for dye in DYES])


def dyes() -> Case:
    return Case(lambda_stack("scenes", "dyes/mixture.lsm"), dye_controls().mean(axis=(1, 2)))


def usgs_library() -> np.ndarray:
    """The 498 spectra, with their bands in order of wavelength."""
    table = scipy.io.loadmat(data_path("scenes", "usgs/USGS_1995_Library.mat"))["datalib"]
    return table[np.argsort(table[:, 0]), 3:].T


def with_noise(clean: np.ndarray, snr_db: float, rng: np.random.Generator) -> np.ndarray:
    sigma = np.sqrt(np.mean(clean**2) / 10 ** (snr_db / 10))
    return clean + sigma * rng.standard_normal(clean.shape)


def dc2(seed: int, snr_db: float = 30) -> Case:
    rng = np.random.default_rng(seed)
    abundances = scipy.io.loadmat(data_path("scenes", "usgs/spatial2.mat"))["Xim"]
    endmembers = rng.choice(usgs_library(), 9, replace=False)
    return Case(with_noise(abundances @ endmembers, snr_db, rng), endmembers, abundances)


def angles(found: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The angle between each reference spectrum (rows) and each found one (columns)."""
    found, reference = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (found, reference))
    return np.arccos(np.clip(reference @ found.T, -1, 1))


def score(case: Case, endmembers: np.ndarray, abundances: np.ndarray) -> tuple[float, float]:
    """The mean spectral angle and the abundance RMSE, under the best one-to-one pairing."""
    if case.scored_bands is not None:
        endmembers = endmembers[:, case.scored_bands]
    table = angles(endmembers, case.endmembers)
    rows, pairing = linear_sum_assignment(table)
    mean_angle = float(table[rows, pairing].mean())
    if case.abundances is None:
        return mean_angle, np.nan
    if case.unit_length:
        abundances = abundances * np.linalg.norm(endmembers, axis=1)
        abundances /= abundances.sum(axis=-1, keepdims=True)
    return mean_angle, float(np.sqrt(np.mean((abundances[..., pairing] - case.abundances) ** 2)))


def psnr(estimate: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(clean.max() ** 2 / np.mean((estimate - clean) ** 2)))
