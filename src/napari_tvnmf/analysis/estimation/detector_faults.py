"""Keeping a detector's faults out of a cube's statistics."""

from dataclasses import replace

import numpy as np

from napari_tvnmf.analysis.estimation.noise import NoiseModel
from napari_tvnmf.analysis.estimation.scan import Scan
from napari_tvnmf.model.arrays import Array


def junk_bands(sampled: Scan, noise: NoiseModel) -> Array:
    """Bands that hold only noise, and far more of it than most bands hold signal."""
    pixels = sampled.pixels[:: max(len(sampled.pixels) // 1024, 1)]
    usual = np.quantile(np.abs(pixels).max(axis=0), 0.9)
    only_noise = pixels.std(axis=0, dtype=float) < 1.3 * noise.sigma
    return only_noise & (noise.sigma > 3 * usual) & (usual > 3 * noise.quantum)


def without_spikes(sampled: Scan, noise: NoiseModel) -> Scan:
    """Cosmic rays would each pass for a component of the signal."""
    if not sampled.has_details:
        return sampled
    variance = noise.relative_variance(sampled.means @ noise.level_weights.astype(np.float32))
    spiked = noise.are_spikes(sampled.details, variance)
    if not 0 < spiked.mean() < 0.5:
        return sampled
    return replace(sampled, means=sampled.means[~spiked], details=sampled.details[~spiked])
