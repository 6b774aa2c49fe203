"""What a user can do something about, beyond the verdicts on single materials."""

from operator import attrgetter

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.job import unconverged_warning
from napari_tvnmf.analysis.spectra.matching import SAME_ANGLE, spectral_angles
from napari_tvnmf.analysis.unmixing.candidates.readings import Ranking
from napari_tvnmf.analysis.unmixing.candidates.search import Candidate
from napari_tvnmf.analysis.unmixing.quality.verdicts import UNLIKELY
from napari_tvnmf.analysis.unmixing.rank import MOST_SUGGESTED
from napari_tvnmf.analysis.unmixing.selection.score import misfit_ratio
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.solvers.simplex.points import SURE


def unmixing_warnings(result: UnmixResult, pixels: Array, noise: NoiseModel) -> tuple[str, ...]:
    """Reasons to doubt a result, in plain sentences. `pixels` are a sample of its cube."""
    warnings = [] if result.converged else [unconverged_warning(result.iterations)]
    whitened = pixels[:: max(len(pixels) // 512, 1)] / noise.sigma.astype(pixels.dtype)
    negative = np.minimum(whitened + 3, 0)
    if np.vdot(negative, negative) > 0.02 * np.vdot(whitened, whitened):
        warnings.append(
            "Much of the signal is negative, which no mixture of materials can fit. "
            "Correct the baseline, or mask the pixels and exclude the bands where it is."
        )
    count = len(result.endmembers)
    spectra = result.endmembers[:, result.good_bands]
    angles = np.where(np.tri(count, dtype=bool), np.inf, spectral_angles(spectra, spectra))
    if result.verdicts is not None:
        # Learnt ones have their verdicts, and may differ in another way, such as their brightness.
        angles[result.n_known :] = np.inf
    for first, second in np.argwhere(angles < SAME_ANGLE)[:3]:
        warnings.append(
            f"{default_name(first)} and {default_name(second)} have nearly the same spectrum "
            f"({np.degrees(angles[first, second]):.1f}° apart), so their maps may be mixed up. "
            "Try fewer materials."
        )
    return tuple(warnings)


def count_warnings(
    winner: Candidate, needless: Array, any_count: Ranking, settings: UnmixSettings
) -> tuple[str, ...]:
    """About materials that are `needless` or plainly missing, a close call, or the limit."""
    if needless.any():
        which = ", ".join(map(default_name, np.flatnonzero(needless).tolist()))
        return (f"The fit is nearly the same without {which}. Try fewer materials.",)
    counts, count = any_count.totals(attrgetter("n_endmembers")), winner.count
    larger = [model for model in any_count.candidates if model.count > count]
    chance = sum(probability for other, probability in counts.items() if other > count)
    if not settings.n_endmembers and max(count + 1, winner.family.sample.rank) > MOST_SUGGESTED:
        limit = f"Run suggests at most {MOST_SUGGESTED} materials, and the data may hold more."
        return (f"{limit} Give their number.",)
    ratios = (misfit_ratio(winner.terms, larger[0].terms, x) for x in ("misfit", "own misfit"))
    if chance > UNLIKELY and max(ratios) > 2:
        verb = "suggest" if chance > 1 / 2 else "may hold"
        return (
            f"The residual still has structure: the data {verb} {larger[0].count} materials, not "
            f"{count}. Look at the residual map.",
        )
    if not settings.n_endmembers and counts.pop(count) < 1 - SURE * UNLIKELY:
        other = max(counts, key=counts.__getitem__)
        return (
            f"The number of materials is a close call: {other} instead of {count} has a "
            f"probability of {100 * counts[other]:.0f} %. Compare the two.",
        )
    return ()


def ignored_options(settings: UnmixSettings) -> tuple[str, ...]:
    """A warning about the options that were set but that the method has no use for."""
    unused = ["solver", "rho"]
    if not settings.automatic:
        unused = ["strength", "separation", "modality"] + ["background"] * (
            settings.background == "on"
        )
    if settings.method != "tv-nmf":
        unused += ["weights", "solver", "rho"]
        unused += ["brightness"] * ((settings.brightness == "on") == (settings.method == "spa"))
    names = [name for name in unused if getattr(settings, name) != getattr(UnmixSettings, name)]
    if not names:
        return ()
    mode = "the automatic mode" if settings.automatic else "given weights"
    mode = mode if settings.method == "tv-nmf" else f"the method {settings.method}"
    return (f"These options have no effect with {mode}: {', '.join(names)}. Leave them out.",)
