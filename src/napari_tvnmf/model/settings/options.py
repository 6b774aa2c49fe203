"""Every option, declared once. The functions, the widgets and the command line draw on these."""

import math
from dataclasses import dataclass

from napari_tvnmf.model.settings.declaration import Declared, Option, Weights
from napari_tvnmf.model.settings.declaration import declare as _declare

__all__ = ["DenoiseSettings", "Option", "Settings", "UnmixSettings", "Weights"]

ADDITIVE_MAPS = ("amounts", "signal")
"""The choices of `maps` that include each pixel's brightness."""


@dataclass(frozen=True, kw_only=True)
class Settings(Declared):
    """The options that denoising and unmixing share."""

    strength: float = _declare(
        "Smoothing",
        "number",
        1.0,
        "Scales the smoothing that is chosen from the noise. Larger is smoother; 0 is no TV. "
        "It has no effect when weights are given.",
        advanced=False,
    )
    noise: str = _declare(
        "Noise",
        "choice",
        "auto",
        "The kind of noise: gaussian is the same at every brightness, poisson grows with it, as in "
        "photon counting. auto tells them apart from the data.",
        choices=("auto", "gaussian", "poisson"),
    )
    repair: bool = _declare(
        "Repair faults",
        "flag",
        True,
        "Find cosmic rays, impulses, stripes, hot or dead detector elements and saturated values, "
        "and fill them from the rest of the data. It has no effect when weights are given.",
    )
    solver: str = _declare(
        "Solver",
        "choice",
        "auto",
        "The algorithm used when weights are given. auto is the fastest, admm is the paper's, and "
        "admm-accelerated adds Goldstein's momentum with restart. The objective is the same.",
        choices=("auto", "admm", "admm-accelerated"),
    )
    rho: float | None = _declare(
        "ADMM penalty ρ",
        "number",
        None,
        "The ADMM solvers' penalty ρ. It changes the speed, not the objective, and adapts as the "
        "run goes unless it is given.",
        minimum=1e-30,
    )
    max_iterations: int = _declare(
        "Iteration limit",
        "integer",
        5000,
        "A run that has not converged after this many iterations stops and says so.",
        minimum=1,
    )
    memory_limit: float | None = _declare(
        "Memory limit (GiB)",
        "number",
        None,
        "The working memory of a run, in GiB. A cube that needs more is solved in tiles and its "
        "result is kept on disk. Without it: half the free memory, and 0.75 for a cube on disk.",
        minimum=1e-3,
    )
    exclude_bands: tuple[tuple[float, float], ...] = _declare(
        "Excluded bands",
        "ranges",
        (),
        "Ranges (low, high) to leave out of the fit, ends included: in the unit of the band "
        "centres, or as band numbers from 0 where there are none.",
    )
    spectral_axis: int = _declare(
        "Spectral axis",
        "integer",
        -1,
        "The axis of the array that runs along the spectrum.",
        minimum=-32,
        maximum=31,
        advanced=False,
    )


@dataclass(frozen=True, kw_only=True)
class DenoiseSettings(Settings):
    """The options of `denoise`."""

    method: str = _declare(
        "Method",
        "choice",
        "tv",
        "tv is total variation. median and wiener are the paper's 3×3×3 filters, for comparison.",
        choices=("tv", "median", "wiener"),
    )
    weights: Weights | None = _declare(
        "Weights λs, λt",
        "weights",
        None,
        "The spatial and spectral weights (λs, λt) of the paper's objective, in the data's own "
        "units. Without them, everything is chosen from the data, which usually denoises better.",
    )
    isotropic: bool = _declare(
        "Isotropic",
        "flag",
        False,
        "With given weights, penalise the length of the image gradient instead of its components, "
        "which favours no direction.",
    )
    tol: float = _declare(
        "Tolerance",
        "number",
        1e-3,
        "Stop when the relative duality gap, which bounds the distance to the optimum, is this "
        "small.",
        minimum=1e-12,
        maximum=1,
    )

    @property
    def automatic(self) -> bool:
        """Whether this is TV with everything chosen from the data."""
        return self.method == "tv" and self.weights is None


@dataclass(frozen=True, kw_only=True)
class UnmixSettings(Settings):
    """The options of `unmix`."""

    n_endmembers: int | None = _declare(
        "Materials",
        "integer",
        None,
        "How many endmembers (pure materials) to find, known ones included. Without it, the "
        "number is suggested by the data.",
        minimum=1,
        advanced=False,
    )
    modality: str = _declare(
        "Kind of data",
        "choice",
        "auto",
        "What was measured, which makes some readings of a scene likelier than others. "
        "fluorescence is all emitted light, decays too; absorbance is FTIR, X-ray absorption and "
        "stains. auto takes what the file says, if anything.",
        choices=("auto", "fluorescence", "absorbance", "raman", "x-ray", "eels", "reflectance"),
        advanced=False,
    )
    method: str = _declare(
        "Method",
        "choice",
        "tv-nmf",
        "tv-nmf is NMF with total variation. lee-seung (multiplicative NMF) and spa (successive "
        "projections) are the paper's comparators.",
        choices=("tv-nmf", "lee-seung", "spa"),
    )
    weights: Weights | None = _declare(
        "Weights λs, λt",
        "weights",
        None,
        "The spatial and spectral weights (λs, λt) of the paper's objective, in the data's own "
        "units. Beware: it fits the cube well, but its endmembers drift away from the true "
        "materials as it converges. Without weights, they are held to the data.",
    )
    brightness: str = _declare(
        "Pixel brightness",
        "choice",
        "auto",
        "on gives each pixel a brightness of its own, for shading, thickness or concentration; "
        "off fixes it at one, as given weights always do. auto decides from the data.",
        choices=("auto", "on", "off"),
    )
    background: str = _declare(
        "Background",
        "choice",
        "auto",
        "on fits a spectrum that is the same in every pixel (an offset, a substrate, a medium) "
        "apart from the materials, so that it takes no map. auto decides from the data.",
        choices=("auto", "on", "off"),
    )
    maps: str = _declare(
        "Maps show",
        "choice",
        "auto",
        "fractions sum to one in each pixel; amounts are fractions times the pixel's brightness, "
        "so that empty places are dark; signal is each material's part of the pixel in the data's "
        "units, summed over bands. auto takes signal with controls, and amounts with known dyes "
        "or if part of the scene is empty.",
        choices=("auto", "fractions", "amounts", "signal"),
    )
    separation: float | None = _declare(
        "Separation",
        "number",
        None,
        "For materials that are never pure: 0 gives the spectra as the purest pixels show them; "
        "1 takes them as far apart as they can go without turning negative. Without it, it is "
        "chosen from the data.",
        maximum=1,
        advanced=False,
    )
    tol: float = _declare(
        "Tolerance",
        "number",
        1e-4,
        "Stop when the relative change in the fit is this small.",
        minimum=1e-12,
        maximum=1,
    )
    seed: int = _declare(
        "Seed",
        "integer",
        0,
        "Seeds the restarts and the sampling of pixels. The same seed gives the same result.",
    )

    @property
    def automatic(self) -> bool:
        """Whether this is TV-NMF with everything chosen from the data."""
        return self.method == "tv-nmf" and self.weights is None

    @property
    def step_tolerance(self) -> float:
        """The change in the abundances that goes with `tol`, as the fit is quadratic in them."""
        return math.sqrt(self.tol) / 10
