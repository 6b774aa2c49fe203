"""Where a cube's detector faults lie, so that any part of it can be read without them."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_tvnmf.analysis.inputs.highlights import Highlights
from napari_tvnmf.analysis.inputs.source import PixelSource
from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True)
class LineFaults:
    """The faults of whole rows (`axis` -2) or columns (-1), each an array (line, band).

    `offsets` are stripes, to subtract. Elements that are `stuck` measured nothing.
    """

    axis: int
    offsets: Array
    stuck: Array

    def on(self, source: PixelSource) -> tuple[Array, Array]:
        """`offsets` and `stuck` for a part of the image, to broadcast against its values."""
        lines = np.asarray(source.place[self.axis])
        index = lines[:, None] if self.axis == -2 else lines
        return self.offsets[index], self.stuck[index]


@dataclass(frozen=True)
class Faults:
    """The faults of an image of `shape`, on the bands in use.

    `spikes` are sorted flat indices of values. `stuck_pixels` are sorted flat indices of pixels,
    with a spectrum for each in `replacements`. Values that reach `ceiling` are saturated, and
    `highlights` show what they would have been.
    """

    shape: tuple[int, ...]
    ceiling: float | None = None
    highlights: Highlights | None = None
    lines: tuple[LineFaults, ...] = ()
    spikes: Array = field(default_factory=lambda: np.empty(0, int))
    stuck_pixels: Array = field(default_factory=lambda: np.empty(0, int))
    replacements: Array = field(default_factory=lambda: np.empty((0, 0)))

    def __bool__(self) -> bool:
        is_sparse = len(self.spikes) or len(self.stuck_pixels)
        return bool(self.ceiling is not None or self.lines or is_sparse)

    def keeping(self, keep: Array) -> "Faults":
        """The faults in those bands for which `keep` is true."""
        pixels, bands = np.divmod(self.spikes, len(keep))
        spikes = (pixels * np.count_nonzero(keep) + (np.cumsum(keep) - 1)[bands])[keep[bands]]
        lines = tuple(LineFaults(x.axis, x.offsets[:, keep], x.stuck[:, keep]) for x in self.lines)
        replacements = self.replacements.reshape(-1, len(keep))[:, keep]
        highlights = self.highlights and self.highlights.keeping(keep)
        return replace(
            self, highlights=highlights, lines=lines, spikes=spikes, replacements=replacements
        )

    def corrected(self, values: Array, source: PixelSource) -> tuple[Array, Array, Array]:
        """A source's values (..., band) less stripes and stuck pixels, and what is left to fill.

        That is the flat indices of the values that are lost, and of those that are saturated.
        The values are a copy, unless the source has no faults.
        """
        lost = self.spikes_in(source, values.shape[-1])
        at, replaced = self.stuck_pixels_in(source)
        clipped = np.empty(0, int)
        if self.ceiling is not None:
            is_clipped = (values == self.ceiling).reshape(-1, values.shape[-1])
            is_clipped[at], is_clipped.flat[lost] = False, False
            clipped = np.flatnonzero(is_clipped)
        if not (self.lines or len(lost) or len(at) or len(clipped)):
            return values, lost, clipped
        values = values.copy()
        for line in self.lines:
            offsets, stuck = line.on(source)
            values -= offsets
            if stuck.any():
                lost = np.r_[lost, np.flatnonzero(np.broadcast_to(stuck, values.shape))]
        if len(at):
            values.reshape(-1, values.shape[-1])[at] = self.replacements[replaced]
        if len(clipped) and self.lines:
            clipped = np.setdiff1d(clipped, lost)
        return values, lost, clipped

    def spikes_in(self, source: PixelSource, n_bands: int) -> Array:
        """The spikes in a part of the image, as flat indices of its values."""
        if not len(self.spikes):
            return self.spikes
        starts = source.flat_indices(self.shape) * n_bands
        first, last = np.searchsorted(self.spikes, [starts, starts + n_bands])
        counts = last - first
        pixels = np.repeat(np.arange(len(starts)), counts)
        found = np.arange(len(pixels)) + np.repeat(last - np.cumsum(counts), counts)
        local: Array = pixels * n_bands + self.spikes[found] % n_bands
        return local

    def stuck_pixels_in(self, source: PixelSource) -> tuple[Array, Array]:
        """The stuck pixels in a part of the image: its flat indices, and their `replacements`'."""
        if not len(self.stuck_pixels):
            return self.stuck_pixels, self.stuck_pixels
        indices = source.flat_indices(self.shape)
        at = np.flatnonzero(np.isin(indices, self.stuck_pixels))
        return at, np.searchsorted(self.stuck_pixels, indices[at])
