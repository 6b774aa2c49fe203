"""Fitting both factors on the sample's patches, from the purest pixels."""

import numpy as np

from napari_tvnmf.analysis.unmixing.endmembers.sample import SampleView
from napari_tvnmf.analysis.unmixing.mixing_model import MixingModel
from napari_tvnmf.analysis.unmixing.normalization import NormalizedSimplex
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.options import UnmixSettings
from napari_tvnmf.solvers.common.threads import Work
from napari_tvnmf.solvers.simplex.point_cloud import PointCloud
from napari_tvnmf.solvers.simplex.projection import sensitivities
from napari_tvnmf.solvers.tvnmf.anchored import AnchoredProblem, fit_anchored

_LEAST_STIFFNESS = 0.04
_FLAT = 1e-6
_RIGID = 10.0
"""At this stiffness the fit could move an endmember by a tenth of the misfit, and is left out."""


def can_move(anchors: Array, cloud: PointCloud) -> bool:
    """Whether a joint fit could take the endmembers anywhere else.

    One that is a mixture of the others, such as a repeated known spectrum, has no map to go by.
    """
    extents = np.linalg.svd(anchors[1:] - anchors[0], compute_uv=False)
    spans = 0 < len(anchors) - 1 == len(extents) and extents[-1] > _FLAT * extents[0]
    return bool(spans and _stiffness(cloud) <= _RIGID)


def _stiffness(cloud: PointCloud) -> float:
    """Materials that vary would push the endmembers out to enclose their variation.

    So the more they vary, against the noise, the more firmly each is held to its purest pixels.
    """
    return _LEAST_STIFFNESS + cloud.variation_over_noise**2


def fit_jointly(
    view: SampleView, anchors: Array, cloud: PointCloud, settings: UnmixSettings
) -> Work[tuple[Array, bool]]:
    """The endmembers on the bands, and whether they converged."""
    sample, spectra = view.sample, view.spectra_of(anchors)
    model = MixingModel(
        anchors @ view.basis * sample.scale, sample.scale, view.free_brightness, False
    )
    simplex, patches = NormalizedSimplex(model, sample.statistics.noise), sample.candidates.patches
    problem = AnchoredProblem(
        view.shifted(patches.coordinates),
        patches.valid,
        patches.variance,
        view.basis,
        view.basis @ simplex.direction if view.free_brightness else None,
        simplex.vertices @ view.basis.T,
        len(view.known),
        _stiffness(cloud),
        settings.strength * simplex.tv_weights(sample.statistics)[0],
        sample.noise_variance**0.5,
        cloud.excess_noise(anchors, sensitivities(anchors).T),
    )
    fitting = fit_anchored(problem, settings.step_tolerance, settings.max_iterations)
    fitted, converged = yield from fitting
    fitted *= sample.scale
    return np.where(fitted.any(axis=1, keepdims=True), fitted, spectra), converged
