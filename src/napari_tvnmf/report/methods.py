"""The methods paragraph, made from a result's record of what was run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_tvnmf.model.presentation.materials import cube_of, given_indices, signal_unit
from napari_tvnmf.model.presentation.repairs import repair_sentence
from napari_tvnmf.model.results import DenoiseResult, UnmixResult, shows_signal
from napari_tvnmf.report.findings import counted, listed, number_text, times, unit_text

REFERENCE = (
    "Adrien Faivre and Clément Dombry, “Total variation regularized non-negative matrix "
    "factorization for smooth hyperspectral unmixing”."
)
_CITED = "(Faivre and Dombry)"
_NMF = "non-negative matrix factorization (NMF)"


def methods_paragraph(result: UnmixResult | DenoiseResult) -> str:
    """What was done to which data, in the past tense."""
    details = result.details
    sentences = [
        _data(result),
        *map(_preparation, details.get("preparation", ())),
        "The data had been denoised beforehand." if details.get("denoised") else "",
        *_selection(result),
        _repairs(details.get("repaired")),
        *(_unmixing(result) if isinstance(result, UnmixResult) else _denoising(result)),
        "" if result.converged else "The run stopped before it had converged.",
    ]
    return " ".join(filter(None, sentences))


def _automatic_unmixing(result: UnmixResult) -> Iterator[str]:
    settings = result.settings
    variance = "Poisson" if settings.get("noise") == "poisson" else "Gaussian"
    source = "before denoising" if result.details.get("denoised") else "from the data"
    yield f"Each band was weighted by its noise, as estimated {source} ({variance} variance)."
    is_learnt = len(given_indices(result)) < len(result.names)
    if is_learnt:
        yield from _endmembers(result)
    smoothing = f" with spatial total variation (TV) {_CITED}" if settings["strength"] else ""
    yield f"With the endmembers fixed, the maps were fitted by least squares{smoothing}."
    yield _strength(settings)
    if is_learnt and result.verdicts:
        yield (
            "The verdicts rest on finding each material again in held-out pixels, on the number "
            "of materials that the data support, and on the range of its spectrum."
        )


def _endmembers(result: UnmixResult) -> Iterator[str]:
    """The stages that ran. A result of the first release notes none but the extraction."""
    settings, details = result.settings, result.details
    yield f"Endmembers were extracted from the purest pixels (seed {settings['seed']})."
    if modality := settings.get("modality"):
        prior = "" if modality == "auto" else f", with a prior for {modality} data"
        yield f"The model was chosen among fitted rivals by a weighted score{prior}."
    if details.get("enclosed"):
        yield "As those left many pixels outside their simplex, a minimum-volume fit widened it."
    if details.get("jointly_fitted"):
        terms = ["total variation"] * bool(settings["strength"]) + ["sparsity"]
        yield (
            f"Endmembers and abundances were then fitted jointly on spatial patches by {_NMF}, "
            f"with penalties for the abundances' {listed(terms)}, and for the endmembers' "
            "distance from their start."
        )
    if (separation := settings.get("separation")) is not None:
        yield (
            f"Their separation was {separation:.2g}, on a scale from the purest pixels (0) to the "
            "limit of non-negativity (1)."
        )
    smoothed = set(np.flatnonzero(details.get("spectral_weights", ())).tolist())
    if n_smoothed := len(smoothed - set(given_indices(result))):
        yield f"Total variation along the bands smoothed {n_smoothed} of the spectra."


def _unmixing(result: UnmixResult) -> Iterator[str]:
    settings, count = result.settings, len(result.names)
    model = f"Each spectrum was modelled as a linear mixture of {counted(count, 'material')}"
    if settings.get("brightness") == "on":
        model += ", with a brightness of its own"
    if result.background is not None:
        model += ", on a background spectrum common to all pixels"
    yield f"{model}."
    if result.details.get("shared"):
        yield "One set of endmembers served a whole series of files, and was held fixed for each."
        if set(result.verdicts or ()) - {"given"}:
            yield "The verdicts and the spectra's ranges are those of the whole series."
    elif given := [result.names[index] for index in given_indices(result)]:
        which = f"{listed(given)} were" if len(given) > 1 else f"{given[0]} was"
        yield f"The {'spectra' if len(given) > 1 else 'spectrum'} of {which} given and held fixed."
    if settings["method"] == "spa":
        yield "Endmembers were picked by the successive projection algorithm (SPA)."
    elif settings["method"] == "lee-seung":
        yield f"Unmixing was by {_NMF} with Lee and Seung's multiplicative updates."
    elif settings.get("weights") is not None:
        yield (
            f"Unmixing was by {_NMF} with total variation {_CITED} on the abundances and the "
            f"endmembers, {_weights(settings)}, in {counted(result.iterations, 'iteration')}."
        )
    else:
        yield from _automatic_unmixing(result)
    if shows_signal(result):
        yield (
            "The maps show signal: each material's part of the pixel, summed over the bands "
            f"that were used, in {signal_unit(result)}."
        )
    elif result.dark_background:
        yield "The maps show amounts: each fraction times the pixel's brightness."
    if result.suggested_count != count:
        yield f"The data suggested {counted(result.suggested_count, 'material')}."
    if (residual := result.details.get("residual")) is not None:
        yield f"The root mean square residual was {times(residual)} times the estimated noise."


def _denoising(result: DenoiseResult) -> Iterator[str]:
    settings = result.settings
    if settings["method"] != "tv":
        name = "Wiener" if settings["method"] == "wiener" else "median"
        yield f"The data were denoised with a 3 × 3 × 3 {name} filter."
    elif settings.get("weights") is not None:
        kind = "isotropic" if settings.get("isotropic") else "anisotropic"
        yield f"The data were denoised by {kind} total variation {_CITED}, {_weights(settings)}."
    else:
        variance = "Poisson" if settings.get("noise") == "poisson" else "Gaussian"
        rank = result.details.get("components")
        subspace = counted(rank, "principal component") if rank else "signal subspace"
        yield (
            f"Each band's noise was estimated from the data ({variance} variance), and the "
            f"whitened spectra were projected on their {subspace}."
        )
        if settings["strength"]:
            yield (
                f"Each eigen-image was denoised by total variation (TV) {_CITED}, whose result "
                "guided an empirical Wiener filter on patches."
            )
            yield _strength(settings)
        yield "Residuals that noise could not explain were given back."
    if result.duality_gap:
        yield f"The relative duality gap at the end was {result.duality_gap:.1g}."


def _strength(settings: Mapping[str, Any]) -> str:
    if (strength := settings["strength"]) == 0:
        return ""
    scaled = "" if strength == 1 else f", and scaled by a strength of {strength:g}"
    return f"The TV weights were chosen from the noise{scaled}."


def _weights(settings: Mapping[str, Any]) -> str:
    spatial, spectral = settings["weights"]
    solvers = {"admm": ", solved by ADMM", "admm-accelerated": ", solved by accelerated ADMM"}
    return (
        f"with a spatial weight of {spatial:g} and a spectral weight of {spectral:g}"
        + solvers.get(settings.get("solver", ""), "")
    )


def _data(result: UnmixResult | DenoiseResult) -> str:
    geometry, shape = result.geometry, cube_of(result).data.shape[:-1]
    facts = [f"{' × '.join(map(str, shape))} pixels along {listed(geometry.axes)}"] * bool(shape)
    steps = zip(geometry.axes, geometry.scale, geometry.units, strict=True)
    sizes: dict[str, list[str]] = {}
    for axis, step, unit in steps:
        if unit:
            sizes.setdefault(f"{number_text(abs(step), 3)} {unit}", []).append(axis)
    if sizes:
        facts.append("steps of " + ", ".join(f"{size} in {listed(sizes[size])}" for size in sizes))
    facts.append(counted(len(result.good_bands), "band"))
    if (centers := result.band_centers) is not None:
        facts[-1] += f" from {_span((centers.min(), centers.max()), result.band_unit)}"
    return f"The data ({'; '.join(facts)}) were analysed with napari-tvnmf {result.version}."


def _preparation(steps: Mapping[str, Any]) -> str:
    """One call of `prepare`, whose keywords are `steps`."""
    done = []
    if "dark" in steps:
        dark = steps["dark"]
        is_level = isinstance(dark, int | float)
        done.append(f"subtracting {f'an offset of {dark:g}' if is_level else 'a dark reference'}")
    if "white" in steps:
        done.append("dividing by a white reference")
    if steps.get("absorbance"):
        done.append("converting to absorbance")
    if steps.get("register"):
        done.append("registering the bands' images to each other")
    if "align" in steps:
        done.append(f"aligning on the peak in the range {_span(steps['align'])}")
    if size := steps.get("bin_pixels"):
        done.append(f"binning {size} × {size} pixels")
    if size := steps.get("bin_bands"):
        done.append(f"binning the bands by {size}")
    if kind := steps.get("baseline"):
        where = steps.get("baseline_range")
        stiffness = steps.get("baseline_stiffness")
        done.append(
            f"subtracting a {kind} baseline"
            + ("" if stiffness is None else f" of stiffness {stiffness:g}")
            + (f" fitted from {_span(where)}" if where else "")
        )
    return f"The raw spectra had been prepared by {listed(done)}." if done else ""


def _selection(result: UnmixResult | DenoiseResult) -> Iterator[str]:
    if n_left_out := int(np.count_nonzero(~result.good_bands)):
        ranges = result.settings.get("exclude_bands", ())
        spans = [_span(pair, result.band_unit) for pair in ranges]
        among = f", among them those from {listed(spans)}" if spans else ""
        yield f"The analysis left out {counted(n_left_out, 'band')}{among}."
    if result.mask is not None and not result.mask.all():
        yield f"A mask limited the analysis to {100 * result.mask.mean():.3g} % of the pixels."


def _repairs(repaired: Mapping[str, int] | None) -> str:
    sentence = repair_sentence(repaired)
    faults = sentence.removeprefix("Repaired ")
    return sentence if faults == sentence else f"Detector faults were repaired: {faults}"


def _span(ends: Any, unit: str | None = None) -> str:
    return f"{number_text(ends[0], 4)} to {number_text(ends[1], 4)} {unit_text(unit)}".rstrip()
