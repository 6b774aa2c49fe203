"""An unmixing's materials in another order, under other names, or as a cube or spectra."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.results import DenoiseResult, UnmixResult, shows_signal
from napari_tvnmf.model.spectra import Holding, Spectra

_MATERIAL_AXES = {
    "endmembers": 0,
    "shares": 0,
    "endmember_range": 1,
    "abundances": -1,
    "abundance_error": -1,
}
_LISTS = ("names", "colors", "verdicts", "reasons")
_DETAIL_LISTS = ("spatial_weights", "spectral_weights", "remedies")
_DEFAULT_NAME = re.compile(r"\bMaterial \d+\b")


def given_indices(result: UnmixResult) -> list[int]:
    """Which materials were given as known spectra, wherever they now stand."""
    return list(result.details.get("given", range(result.n_known)))


def reordered(result: UnmixResult, order: Sequence[int]) -> UnmixResult:
    """`result` with its material `order[i]` in place i. Lazy maps stay lazy.

    `n_known` counts only the known spectra that still come first; `given_indices` has them all.
    """
    order, count = [int(index) for index in order], len(result.endmembers)
    if sorted(order) != list(range(count)):
        raise InputError(f"The order {order} must name each of the {count} materials once.")
    if order == sorted(order):
        return result
    changes: dict[str, Any] = {}
    for name, axis in _MATERIAL_AXES.items():
        if (array := getattr(result, name)) is not None:
            changes[name] = array[(slice(None),) * (axis % array.ndim) + (order,)]
    for name in _LISTS:
        if (entries := getattr(result, name)) is not None:
            changes[name] = tuple(entries[index] for index in order)

    details = {key: value for key, value in result.details.items() if key != "given"}
    for key in _DETAIL_LISTS:
        if isinstance(details.get(key), list | tuple) and len(details[key]) == count:
            details[key] = [details[key][index] for index in order]
    if details.get("remedies"):
        details["remedies"] = [_following(remedy, order) for remedy in details["remedies"]]
    given = sorted(map(order.index, given_indices(result)))
    n_known = sum(index == place for place, index in enumerate(given))
    if n_known < len(given):
        details["given"] = given
    return replace(result, **changes, details=details, n_known=n_known)


def renamed(result: UnmixResult, names: Sequence[str]) -> UnmixResult:
    """`result` with new names, also in the sentences that call a material by its default one."""
    new = dict(zip(result.names, names, strict=True))

    def reworded(sentences: Sequence[str]) -> tuple[str, ...]:
        return tuple(_DEFAULT_NAME.sub(lambda m: new.get(m[0], m[0]), text) for text in sentences)

    details = dict(result.details)
    if "choices" in details:
        details["choices"] = list(reworded(details["choices"]))
    return replace(
        result,
        names=tuple(names),
        reasons=result.reasons and reworded(result.reasons),
        warnings=reworded(result.warnings),
        details=details,
    )


def _following(remedy: dict[str, Any] | None, order: list[int]) -> dict[str, Any] | None:
    if remedy is None or remedy.get("other") is None:
        return remedy
    return remedy | {"other": order.index(remedy["other"])}


def cube_of(result: UnmixResult | DenoiseResult) -> Cube:
    """The denoised cube, or an unmixing's maps as a cube with one band for each endmember."""
    if isinstance(result, DenoiseResult):
        return result.cube()
    return Cube(result.maps, geometry=result.geometry, name=result.name, sources=result.sources)


def held_spectra(result: UnmixResult) -> Spectra:
    """An unmixing's endmembers, with all that it takes to map another cube on the same scale."""
    spectra = endmembers_of(result)
    if not result.settings.get("exclude_bands"):
        # A band that was left out for being dark need not be dark in the next image.
        peaks = result.endmembers.max(axis=1, keepdims=True)
        is_dark = (result.endmembers <= peaks / 1000).all(axis=0)
        spectra.values[:, is_dark] = result.endmembers[:, is_dark]
    maps = "amounts" if result.dark_background else "fractions"
    defaults = {
        "n_endmembers": len(spectra),
        "maps": "signal" if shows_signal(result) else maps,
        "background": "off" if result.background is None else "on",
    }
    if result.settings.get("brightness") == "on":
        defaults["brightness"] = "on"
    spectra.holding = Holding(
        defaults,
        is_final=True,
        background=result.background,
        preparation=[set(step) for step in result.details.get("preparation", [])],
        colors=result.colors,
        notes=(f"Known spectra: those of the unmixing of “{result.name}”, on its scale.",),
    )
    return spectra


def signal_unit(result: UnmixResult) -> str:
    """The unit of the data, and so of `signal`, as far as it is known."""
    return str(result.details.get("signal_unit", "data units"))


def map_quantity(result: UnmixResult) -> str:
    """What the maps show: "fraction", "amount", or the signal with its unit."""
    if shows_signal(result):
        return f"signal ({signal_unit(result)})"
    return "amount" if result.dark_background else "fraction"


def endmembers_of(result: UnmixResult, *, with_background: bool = False) -> Spectra:
    """An unmixing's endmembers, with NaN in the bands that were left out of the fit."""
    rows, names = result.endmembers, list(result.names)
    if with_background and result.background is not None:
        rows = np.vstack([rows, result.background])
        names.append("Background (fitted)" if "Background" in names else "Background")
    values = np.where(result.good_bands, rows, np.nan)
    return Spectra(values, names, result.band_centers, result.band_unit, sources=result.sources)
