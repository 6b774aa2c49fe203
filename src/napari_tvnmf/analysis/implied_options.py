"""What known spectra imply for the options that were left open, and for their own scale."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.analysis.estimation.statistics import CubeStatistics
from napari_tvnmf.analysis.spectra.known import KnownSpectra, faint_among, shade_among, unit_change
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import ADDITIVE_MAPS, UnmixSettings
from napari_tvnmf.solvers.abundances.least_squares import least_squares


def with_defaults(settings: UnmixSettings, known: KnownSpectra) -> UnmixSettings:
    """The options that controls or an earlier result bring, where the user left them open."""
    defaults = known.holding.defaults
    names = defaults if settings.automatic else {"n_endmembers", "maps"} & set(defaults)
    return replace(settings, **{name: defaults[name] for name in _open(settings) & set(names)})


def settled(
    settings: UnmixSettings, known: KnownSpectra, statistics: CubeStatistics
) -> tuple[UnmixSettings, KnownSpectra]:
    """The choices that follow from the known spectra, and those spectra on one scale."""
    if not known.names or not settings.automatic:
        return settings, known
    values, is_final = known.on(statistics.scan.bands), known.holding.is_final
    if (shade := shade_among(values)).any():
        known = known.noting(
            f"Known spectra: {known.listed(shade)} is shade, so pixels have no "
            "brightness of their own, and no background."
        )
        if not is_final:
            totals = _amounts(values[~shade], statistics, closed=False).sum(axis=1)
            if (factor := float(unit_change(np.array(np.quantile(totals, 0.99) or 1)))) != 1:
                known = known._replace(values=known.values * factor).noting(
                    f"Known spectra: multiplied by {factor:.3g}, to be as bright as the brightest "
                    "pixels. Give them in the data's units for true fractions of shade."
                )
        return replace(settings, brightness="off", background="off"), known

    if settings.maps == "auto" and settings.brightness != "off" and _add_up(values, settings):
        settings = replace(settings, maps="amounts")
        known = known.noting("Maps: amounts, in multiples of each known spectrum.")
    is_all, faint = settings.n_endmembers == len(values), faint_among(values)
    if settings.brightness == "auto" and (
        settings.maps in ADDITIVE_MAPS or is_final or faint.any()
    ):
        earlier = known.holding.background
        under = 0 if earlier is None else statistics.scan.bands.take(earlier)
        if (
            settings.maps not in ADDITIVE_MAPS
            and is_all
            and _fill_pixels(values, under, statistics)
        ):
            final = replace(known.holding, is_final=True)
            return replace(settings, brightness="off"), known._replace(holding=final)
        if settings.maps in ADDITIVE_MAPS or is_final:
            settings = replace(settings, brightness="on")
    if faint.any() and not is_final:
        sums = values.sum(axis=1)
        factors = np.where(faint, sums[~faint].mean() / sums, 1)
        known = known._replace(values=known.values * factors[:, None]).noting(
            f"Known spectra: {known.listed(faint)} seemed to be in other units, and became as "
            "bright as the others. That has no effect on the signal."
        )
    return settings, known


def is_complete(known: KnownSpectra, settings: UnmixSettings) -> bool:
    """Whether the known spectra are all the materials, and their scale is not the data's to set."""
    is_additive = settings.brightness == "on" and settings.maps in ADDITIVE_MAPS
    return settings.n_endmembers == len(known.names) and (known.holding.is_final or is_additive)


def _open(settings: UnmixSettings) -> set[str]:
    return {name for name, value in settings.to_dict().items() if value in (None, "auto")}


def _add_up(spectra: Array, settings: UnmixSettings) -> bool:
    """Whether they are of dyes, which are dark in many bands, as few reflectances are."""
    if settings.modality != "auto":
        return settings.modality in ("fluorescence", "absorbance")
    floors = np.quantile(spectra, 1 / 4, axis=1) / spectra.max(axis=1)
    return bool(np.median(floors) < 0.1)


def _pixels(statistics: CubeStatistics) -> Array:
    means = statistics.scan.means
    pixels: Array = means[:: len(means) // 2000 + 1].astype(float)
    return pixels


def _amounts(
    spectra: Array, statistics: CubeStatistics, *, closed: bool, under: Array | int = 0
) -> Array:
    rays = spectra / statistics.noise.sigma
    pixels = (_pixels(statistics) - under) / statistics.noise.sigma
    return least_squares(rays @ rays.T, pixels @ rays.T, simplex=closed)


def _fill_pixels(spectra: Array, under: Array | int, statistics: CubeStatistics) -> bool:
    """Whether amounts that sum to one fit about as well as any others."""
    closed, free = (_amounts(spectra, statistics, closed=x, under=under) for x in (True, False))
    errors = [_pixels(statistics) - under - amounts @ spectra for amounts in (closed, free)]
    closed_error, free_error = (np.linalg.norm(x / statistics.noise.sigma) for x in errors)
    # With few photons, even a tenth of the light hardly adds to the misfit.
    gain = np.sum(free @ spectra) / (np.sum(closed @ spectra) + 1e-300)
    return bool(closed_error <= 1.2 * free_error and abs(gain - 1) < 0.02)
