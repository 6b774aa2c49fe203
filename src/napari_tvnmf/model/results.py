"""What `denoise` and `unmix` return."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.cube import Cube, with_changes
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.provenance import PreparationRecord, Provenance
from napari_tvnmf.model.version import __version__


def amounts_of(abundances: LazyArray, brightness: LazyArray) -> LazyArray:
    """How much of each endmember a pixel holds: (..., n) abundances times (...) brightness."""
    return abundances * brightness[..., None]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """What every result records: how it was made, and the bands and pixels that it is on."""

    settings: dict[str, Any]
    details: dict[str, Any]
    iterations: int
    objective_history: Array
    converged: bool
    warnings: tuple[str, ...] = ()
    version: str = __version__
    noise: Array
    band_centers: Array | None
    band_unit: str | None
    good_bands: Array
    geometry: Geometry
    name: str
    sources: tuple[Path, ...] = ()
    preparation: tuple[PreparationRecord, ...] = ()
    """For the package's own use. It is not saved: `details["preparation"]` is."""
    mask: Array | None = None
    """The mask that was given, over (..., y, x) or (y, x): true for the pixels to use."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DenoiseResult(Result):
    """A denoised cube.

    Attributes
    ----------
    data
        In the input's shape, axis order and units. Masked pixels and bad bands are unchanged.
    duality_gap
        The relative gap of the TV problem that was solved; None for a comparator.
    settings
        Every option as resolved. `denoise(data, **settings)` repeats the run.
    details
        Figures chosen or measured on the way, for reading. The keys depend on the method.
        "preparation" lists the keywords of each call of `prepare` that the data went through.
        "modality" is the kind of data, if the input stated it.
    iterations, objective_history, converged
        The solver's course. On large cubes the objective is measured only every so many
        iterations; a method that does not iterate has no history.
    warnings
        Reasons to doubt the result, in plain sentences.
    version
        The release that made it.
    noise
        The estimated standard deviation of each band's noise.
    good_bands
        The bands that were used.
    mask
        The mask that was given, or None.
    band_centers, band_unit, geometry, name, sources
        The input's, as in `Cube`.
    """

    data: LazyArray
    duality_gap: float | None

    def cube(self) -> Cube:
        """Return the denoised data as a cube, to unmix or save.

        Returns
        -------
        Cube
            (..., y, x, band), in the input's units, with its band centres and geometry.
        """
        cube = Cube(
            np.moveaxis(self.data, self.settings.get("spectral_axis", -1), -1),
            self.band_centers,
            self.band_unit,
            self.good_bands,
            geometry=self.geometry,
            name=self.name,
            sources=self.sources,
        )
        provenance = Provenance(self.noise, self.preparation, self.details.get("modality"))
        return with_changes(cube, provenance=provenance)

    def __repr__(self) -> str:
        return f"DenoiseResult(shape={tuple(self.data.shape)}, converged={self.converged})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class UnmixResult(Result):
    """Endmembers and their maps. It also has the record that `DenoiseResult` describes.

    Attributes
    ----------
    endmembers
        (n, band), non-negative, in the data's units. Known spectra come first.
    abundances
        (..., y, x, n), non-negative and summing to one; NaN where masked.
    brightness
        (..., y, x); all ones in the paper's model.
    residual
        (..., y, x): the root mean square misfit in units of the noise, about 1 for a good fit.
    variance_explained
        The fraction of the cube's variance that the model accounts for.
    shares
        (n,): each endmember's mean share of the scene, summing to one.
    dark_background
        Whether `maps` are amounts or signal: by default, if part of the scene is empty.
    suggested_count, count_curve
        The number of endmembers that the data suggest, and the curve behind it: entry i is the
        strength of component i + 1 in units of the noise.
    names, colors
        One per endmember; colours are "#rrggbb".
    n_known
        How many of the first endmembers were given.
    background
        (band,): the spectrum that every pixel has in common, which takes no map; or None.
    verdicts, reasons
        For each endmember "solid", "ambiguous", "doubtful" or "given", and a sentence on why.
    endmember_range
        (2, n, band): the low and high ends of what the data allow, at each endmember's own area.
    abundance_error
        (..., y, x, n): one standard error of `abundances`.
    saturated
        (..., y, x): true where a band was clipped, and so was restored from the others. None if no
        saturation was found.
    alternatives
        Up to four other readings of the scene, best first. Each is a dict of keywords, so that
        `unmix(data, **that)`, with the same mask and known spectra, gives it. Their plain
        descriptions are in `details["alternatives"]`.

    The last six come from the automatic mode. They are None or empty otherwise, and in older files
    that did not store them.
    """

    endmembers: Array
    abundances: LazyArray
    brightness: LazyArray
    residual: LazyArray
    variance_explained: float
    shares: Array
    dark_background: bool
    suggested_count: int
    count_curve: Array
    names: tuple[str, ...]
    colors: tuple[str, ...]
    n_known: int = 0
    background: Array | None = None
    verdicts: tuple[str, ...] | None = None
    reasons: tuple[str, ...] | None = None
    endmember_range: Array | None = None
    abundance_error: LazyArray | None = None
    saturated: LazyArray | None = None
    alternatives: tuple[dict[str, Any], ...] = ()

    @property
    def maps(self) -> LazyArray:
        """(..., y, x, n), as the layers show: fractions, amounts or `signal`, as the run chose."""
        return as_maps(self, self.abundances, self.brightness)

    @property
    def signal(self) -> LazyArray:
        """(..., y, x, n): each material's part of the pixel, in the data's units.

        It is summed over the bands that were used, and leaves out the background. It does not
        depend on how the endmembers are scaled, so it can be compared between images.
        """
        return amounts_of(self.abundances, self.brightness) * signal_per_amount(self)

    def reconstruct(self) -> LazyArray:
        """Return the fitted cube: brightness × (abundances @ endmembers) + background.

        Returns
        -------
        array
            In the input's shape, axis order and units; NaN where masked. Lazy if the maps are.
        """
        amounts = amounts_of(self.abundances, self.brightness)
        fitted = amounts @ self.endmembers.astype(amounts.dtype)
        if self.background is not None:
            fitted = fitted + self.background.astype(amounts.dtype)
        return np.moveaxis(fitted, -1, self.settings["spectral_axis"])

    def __repr__(self) -> str:
        shape = tuple(self.abundances.shape)
        return f"UnmixResult(abundances={shape}, converged={self.converged})"


def shows_signal(result: UnmixResult) -> bool:
    return bool(result.settings.get("maps") == "signal")


def signal_per_amount(result: UnmixResult) -> Array:
    """(n,): each endmember's sum over the bands that were used."""
    sums: Array = result.endmembers[:, result.good_bands].sum(axis=1).astype(np.float32)
    return sums


def as_maps(result: UnmixResult, abundances: LazyArray, brightness: LazyArray) -> LazyArray:
    """Some of a result's abundances, or their errors, in the units of its maps."""
    if not result.dark_background:
        return abundances
    amounts = amounts_of(abundances, brightness)
    return amounts * signal_per_amount(result) if shows_signal(result) else amounts
