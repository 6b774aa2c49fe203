"""What a clipped spectrum would have been: a brighter copy of unclipped ones that it resembles.

With few bands, regression on the others cannot restore a clipped one. Noise shrinks its slope, and
it knows nothing of materials being non-negative. The nearest neighbours in shape do.
"""

from dataclasses import dataclass

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import blocks

_MOST_EXAMPLES, _EXAMPLE_VALUES = 512, 2**20
_NEIGHBOURS = 12
_BRIGHT = 0.4
"""How far from dark to the ceiling an example must reach, in a band that is to be restored."""

_MOST_UNLIKE = 0.35
"""The sine of the angle to its neighbours' mean, beyond which a spectrum is not like them."""

_MOST_GROWTH = 10.0


@dataclass(frozen=True)
class Highlights:
    """Bright `examples` (n, band) that stay under the `ceiling`, less each band's `dark` level."""

    ceiling: float
    dark: Array
    examples: Array

    @classmethod
    def of(cls, pixels: Array, ceiling: float) -> "Highlights":
        """From a sample (n, band) of the cube."""
        highest = pixels.max(axis=1)
        unclipped = np.flatnonzero(highest < ceiling)
        dimmest = np.argsort(highest)[: max(len(pixels) // 20, 1)]
        dark = pixels[dimmest].mean(axis=0, dtype=float)
        bright = unclipped[highest[unclipped] > dark.max() + _BRIGHT * (ceiling - dark.max())]
        most = min(_MOST_EXAMPLES, max(_EXAMPLE_VALUES // len(dark), 4 * _NEIGHBOURS))
        # Half are the very brightest, and half stand for the rest.
        bright = bright[np.argsort(-highest[bright], kind="stable")]
        rest = bright[most // 2 :]
        chosen = np.r_[bright[: most // 2], rest[:: 2 * len(rest) // most + 1]]
        return cls(ceiling, dark, pixels[chosen] - dark)

    def keeping(self, keep: Array) -> "Highlights":
        return Highlights(self.ceiling, self.dark[keep], self.examples[:, keep])

    def resembled(self, spectra: Array, clipped: Array) -> Array:
        """For `spectra` (n, band) with NaN in their gaps, the like of each; zero if there is none.

        `clipped` marks those of the gaps that reach the ceiling.
        """
        like = np.zeros(spectra.shape)
        if len(self.examples) >= _NEIGHBOURS:
            rows = np.flatnonzero(clipped.any(axis=1))
            for run in blocks(len(rows), len(self.examples) + _NEIGHBOURS * len(self.dark)):
                like[rows[run]] = self._like(spectra[rows[run]], clipped[rows[run]])
        return like

    def _like(self, spectra: Array, clipped: Array) -> Array:
        seen = np.isfinite(spectra)
        values, room = np.where(seen, spectra - self.dark, 0), self.ceiling - self.dark
        products, squares = values @ self.examples.T, seen @ np.square(self.examples.T) + 1e-300
        reach = clipped @ (self.examples / room.clip(1e-300)).T / clipped.sum(axis=1)[:, None]
        # An example must grow at least until it is clipped too.
        growth = np.maximum(products / squares, 1 / np.maximum(reach, _BRIGHT))
        misfits = np.where(reach >= _BRIGHT, growth * (growth * squares - 2 * products), np.inf)
        nearest = np.argpartition(misfits, _NEIGHBOURS - 1, axis=1)[:, :_NEIGHBOURS]
        fitting = np.isfinite(np.take_along_axis(misfits, nearest, axis=1))
        mean = np.einsum("nk,nkb->nb", fitting, self.examples[nearest])
        mean /= fitting.sum(axis=1).clip(1)[:, None]
        along, length = np.vecdot(values, mean), np.vecdot(mean * seen, mean) + 1e-300
        is_like = along**2 > (1 - _MOST_UNLIKE**2) * length * np.vecdot(values, values)
        like: Array = self.dark + (along / length).clip(1, _MOST_GROWTH)[:, None] * mean
        return like * is_like[:, None]
