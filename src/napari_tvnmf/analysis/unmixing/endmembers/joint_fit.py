"""Finishing the chosen model by TV-NMF on the sample's patches."""

import numpy as np

from napari_tvnmf.analysis.estimation.noise import MEDIAN_SQUARE_OF_NOISE
from napari_tvnmf.analysis.unmixing.abundances.normalization import TV_WEIGHT
from napari_tvnmf.analysis.unmixing.sampling.sample import Sample
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.cone import Cone
from napari_tvnmf.solvers.simplex.points import SURE
from napari_tvnmf.solvers.simplex.pure_pixels import LEAST_IMPURITY, MOST_IMPURITY
from napari_tvnmf.solvers.tvnmf.anchored import AnchoredFit, AnchoredProblem, fit_anchored


def fit_jointly(
    sample: Sample, cone: Cone, variation: float, settings: UnmixSettings
) -> Work[AnchoredFit]:
    """The fit, with its endmembers in the data's units and at the scale of the cone's rays."""
    problem, lengths = anchored_problem(sample, cone, variation, smoothed=settings.strength > 0)
    fit = yield from fit_anchored(problem, settings.tol, settings.max_iterations)
    return fit._replace(endmembers=fit.endmembers * lengths[:, None] * sample.scale)


def anchored_problem(
    sample: Sample, cone: Cone, variation: float, *, smoothed: bool
) -> tuple[AnchoredProblem, Array]:
    """The problem whose anchors are the cone's rays, and the lengths that they were divided by."""
    patches, points = sample.patches, sample.points
    rises = (patches.coordinates - cone.apex.astype(np.float32)) * patches.valid[..., None]
    precision = patches.valid / patches.variance
    parts = cone.parts(rises[patches.valid]).astype(float)
    own = precision[patches.valid] @ parts**2 + 1e-300
    noise = (float(np.sum(parts**2) / own.sum()) or 1.0) * (1 + points.removed_noise)
    gains = np.where(cone.gains > 0, cone.gains, 1.0)
    # The more of a material is pure, the surer is its anchor, from which TV would only push it.
    is_pure = parts > (1 - MOST_IMPURITY) * parts.sum(axis=1, keepdims=True)
    ties = (LEAST_IMPURITY + (precision[patches.valid] @ (parts**2 * is_pure) / own) ** 4) * own
    # Noise gives every pixel a little of every material, which must not outvote a rare one's own.
    scatter = points.excess_noise(cone.apex + cone.rays, cone.sensitivity)
    ties += len(parts) / 2 * np.minimum(gains, SURE**2) ** 2 * scatter
    # Materials that vary would push the endmembers out to enclose their variation.
    ties += variation / noise * len(parts) / 2 * gains**2 / LEAST_IMPURITY
    ties += (variation / noise) ** 2 * own
    maps = rises @ (cone.sensitivity.T / gains).astype(np.float32)
    tv_weights = smoothed * TV_WEIGHT / (gains * np.sqrt(noise) * _roughness(maps, precision))
    problem = AnchoredProblem(
        np.ascontiguousarray(np.moveaxis(rises, -1, 0)),
        precision.astype(np.float32),
        points.basis,
        cone.rays @ points.basis / cone.lengths[:, None],
        cone.n_known,
        cone.closed,
        ties,
        tv_weights,
        gains,
    )
    return problem, cone.lengths


def _roughness(maps: Array, precision: Array) -> Array:
    """How much neighbours typically differ in each map, over noise. More than one is texture."""
    here, ahead = (precision.reshape(-1, precision.shape[-1])[:, x] for x in np.s_[:-1, 1:])
    linked = (here > 0) & (ahead > 0)
    if not linked.any():
        return np.ones(maps.shape[-1])
    steps = np.diff(maps, axis=-2).reshape(*linked.shape, -1)[linked]
    squares = steps**2 / (1 / here[linked] + 1 / ahead[linked])[:, None]
    roughness: Array = np.maximum(np.median(squares, axis=0) / MEDIAN_SQUARE_OF_NOISE, 1)
    return roughness
