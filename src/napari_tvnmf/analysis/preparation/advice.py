"""Whether a cube plainly needs a step before it is unmixed."""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from napari_tvnmf.analysis.estimation.subspace import leading_directions
from napari_tvnmf.analysis.inputs.bands import UsedBands
from napari_tvnmf.analysis.inputs.missing_values import trustworthy
from napari_tvnmf.analysis.preparation.baseline import polynomial, power_law
from napari_tvnmf.analysis.preparation.baseline.patterns import noise_level
from napari_tvnmf.analysis.preparation.references import BESIDE, reference_beside
from napari_tvnmf.analysis.preparation.registration.detection import plain_drift
from napari_tvnmf.analysis.preparation.streaming import ComputedCube
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.units import normalize_unit

_SAMPLE_PIXELS, _SAMPLE_LINES = 256, 8
_FEWEST_BANDS = 64
_FEWEST_SPECTRA = 4

_EXPONENTS = (1.5, 8.0)
"""Those of core-loss backgrounds lie between 2 and 6 (Egerton, EELS in the Electron Microscope)."""

_POWER_LAW_MISFIT = 0.02
_FEWEST_PEAKS = 3
_PEAKS_OVER_DIPS = 2
_SIGNIFICANT = 8
_DEGREE = 5
_PEAK_PATTERNS = 8
_LEAST_APART = 0.02


class Advice(NamedTuple):
    """Why, in a sentence, and the keywords of `prepare` that see to it."""

    reason: str
    steps: dict[str, Any]

    @property
    def warning(self) -> str:
        """The reason, with the remedy in napari, in Python and on the command line."""
        steps = self.steps.items()
        keywords = ", ".join(f"{name}={value!r}" for name, value in steps).replace("'", '"')
        flags = " ".join(f"--{name} {value}".removesuffix(" True") for name, value in steps)
        return f"{self.reason} Prepare the cube first: prepare(cube, {keywords}), or {flags}."


def advice_for(cube: Cube, bands: UsedBands) -> Advice | None:
    """The first step that is needed and has not been taken. It reads a small part of the cube."""
    taken = {name for step in cube.provenance.preparation for name in step.settings.chosen()}
    if not taken & {"dark", "white"} and reference_beside(cube, "white"):
        roles = [role for role in ("dark", "white") if reference_beside(cube, role)]
        return Advice(
            "A white reference lies beside this capture, so it holds raw counts, not reflectance.",
            dict.fromkeys(roles, BESIDE),
        )
    if "register" not in taken and (drift := plain_drift(cube.data, bands.used)):
        return Advice(
            f"The image drifts by {drift.span:.1f} pixels over the bands, so the edges of "
            "objects would be taken for materials.",
            {"register": True},
        )
    unit = normalize_unit(cube.band_unit)
    # The continuum under X-ray lines belongs to each material, and its counts must stay counts.
    if "baseline" in taken or len(bands) < _FEWEST_BANDS or unit == "keV":
        return None
    lines = ComputedCube.reading(cube.data)
    sample = trustworthy(bands.take(lines.sample(_SAMPLE_PIXELS, _SAMPLE_LINES)).astype(float))
    if len(sample) < _FEWEST_SPECTRA:
        return None
    # Without each band's highest values, which may be cosmic rays.
    typical = np.sort(sample, axis=0)[: len(sample) - max(len(sample) // 50, 1)].mean(axis=0)
    positions = bands.take(bands.positions)
    if unit in ("eV", None) and _starts_as_power_law(positions, typical):
        return Advice(
            "The spectra fall as a power law, whose changes would be taken for materials.",
            {"baseline": "power-law"},
        )
    if _has_narrow_peaks(typical) and _baseline_outweighs_peaks(positions, typical, sample):
        return Advice(
            "The peaks sit on a broad baseline, whose changes would be taken for materials.",
            {"baseline": "smooth"},
        )
    return None


def _starts_as_power_law(energies: Array, spectrum: Array) -> bool:
    if energies[0] <= 0 or spectrum.min() <= 0 or spectrum[0] < 1.5 * spectrum[-1]:
        return False
    before = slice(power_law.bands_before_edge(energies, spectrum))
    curve, exponent = power_law.fitted_power_law(energies[before], spectrum[before])
    misfit, noise = np.std(spectrum[before] - curve), noise_level(spectrum[before])
    fits = misfit < max(_POWER_LAW_MISFIT * curve.mean(), 2 * noise)
    falls = curve[0] - curve[-1] > _SIGNIFICANT * misfit
    return bool(fits and falls and _EXPONENTS[0] < exponent < _EXPONENTS[1])


def _has_narrow_peaks(spectrum: Array) -> bool:
    """Peaks, that is, and not the absorption bands of a reflectance or a radiance."""
    bands = np.arange(len(spectrum))
    # On a steep baseline a peak is no local maximum, and a running median would follow it.
    level = spectrum - np.polynomial.Legendre.fit(bands, spectrum, _DEGREE)(bands)
    detail = level - median_filter(level, len(level) // 8 | 1, mode="nearest")
    least = max(_SIGNIFICANT * noise_level(spectrum), 0.2 * detail.max())
    count = np.count_nonzero(np.diff((detail > least).astype(int)) == 1)
    return bool(count >= _FEWEST_PEAKS and detail.max() > -_PEAKS_OVER_DIPS * detail.min())


def _baseline_outweighs_peaks(positions: Array, typical: Array, sample: Array) -> bool:
    """Whether the spectra differ more in their baselines than in their peaks, noise aside.

    A baseline that comes and goes with peaks is part of their material, and does no harm.
    """
    shapes = polynomial.polynomials(positions, positions[0], positions[-1], _DEGREE)
    rest = polynomial.above_envelope(typical, shapes)
    fit = polynomial.weighted_fit(shapes, np.where(rest <= np.median(rest), 1, 0.01))
    changes = sample - typical
    baselines = changes @ fit @ shapes
    noise = np.mean(np.diff(changes, 2) ** 2, axis=1) / 6
    noise_let_through = np.vdot(fit.T @ fit, shapes @ shapes.T) / len(fit)
    peaks = changes - baselines
    along = peaks @ leading_directions(peaks, min(_PEAK_PATTERNS, len(peaks) // 4), None)[1].T
    along = np.c_[along, np.ones(len(along))]
    apart = baselines - along @ np.linalg.lstsq(along, baselines)[0]
    in_baselines, in_apart = (
        np.median(np.mean(part**2, axis=1) - noise * noise_let_through)
        for part in (baselines, apart)
    )
    in_peaks = np.median(np.mean(peaks**2, axis=1) - noise)
    outweighs = in_baselines > max(in_peaks, np.median(noise) / 10)
    return bool(outweighs and in_apart > max(_LEAST_APART * in_baselines, np.median(noise) / 20))
