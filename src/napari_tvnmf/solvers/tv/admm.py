"""The paper's TV denoiser: ADMM on the splitting z = Dx, with a DCT solve for x."""

from functools import partial

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Grid, slabs
from napari_tvnmf.solvers.common.momentum import Momentum
from napari_tvnmf.solvers.common.operators import difference, difference_adjoint, solve_by_dct
from napari_tvnmf.solvers.common.threads import Work, blocks, map_with_pauses
from napari_tvnmf.solvers.tv.certificate import Certificate

_BALANCE = (3.0, 30.0)
"""ρ is left alone while the gap's slack is between these multiples of its mismatch."""


class DenoisingAdmm:
    """`noisy` and `duals` are in the grid's lines; `duals` is updated in place.

    The duals are not scaled by ρ, so they are the certificate's, and ρ can change freely.
    """

    def __init__(
        self, grid: Grid, noisy: Array, duals: Array, rho: float | None, accelerated: bool
    ) -> None:
        self.grid, self.noisy, self.duals = grid, noisy, duals
        self.x = np.empty(noisy.shape)
        self.rho = 1.0 if rho is None else rho
        self._adapts = rho is None
        self._next_adaptation = 1
        self._axes = [grid.order.index(axis) for axis in grid.axes]
        self._gradients = np.zeros(duals.shape)
        self._differences = np.zeros(duals.shape)
        self._momentum = Momentum() if accelerated else None
        # Where each iteration starts from: the last iterate itself, or a point beyond it.
        self._start_gradients = np.zeros(duals.shape) if accelerated else self._gradients
        self._start_duals = np.zeros(duals.shape) if accelerated else duals
        # Penalties in proportion to weight² keep the projection of coupled duals in closed form.
        weights, n_coupled = grid.edges.weights, grid.edges.n_coupled
        self._relative_penalties = np.ones(len(weights))
        if n_coupled:
            coupled = weights[:n_coupled]
            self._relative_penalties[:n_coupled] = (coupled / coupled.max()) ** 2
        self._blocks = blocks(grid.n_lines, grid.length * len(duals))

    def start(self, warm: bool) -> Work[None]:
        """Start from x = noisy − Dᵀp, and z = Dx if there are duals already, or else z = 0."""
        yield from map_with_pauses(self._claim_memory, self._blocks)
        yield from self._set_right_side(np.zeros(len(self.duals)), self.duals)
        if not warm:
            return
        yield from self._set_differences(self._start_gradients)
        for block in self._blocks:
            self._gradients[:, block] = self._start_gradients[:, block]
            self._start_duals[:, block] = self.duals[:, block]
            yield

    def advance(
        self, done: int, certificate: Certificate | None, tol: float, limit: int
    ) -> Work[int]:
        """Run one iteration after `done` of them, and return the new total."""
        if certificate is None:
            # The start may be the answer, as for a constant array, which the DCT would blur.
            return done
        if self._adapts and done >= self._next_adaptation:
            self._adapt(done, certificate)
        penalties = self.rho * self._relative_penalties
        yield from self._set_right_side(penalties, self._start_duals)
        by_axis = dict(zip(self._axes, penalties, strict=True))
        yield from solve_by_dct(self._shaped(self.x), 1.0, by_axis)
        yield from self._set_differences(self._differences)
        residuals = yield from map_with_pauses(partial(self._shrink, penalties), self._blocks)
        if self._momentum:
            weight = self._momentum.weight(sum(residuals))
            yield from map_with_pauses(partial(self._extrapolate, weight), self._blocks)
        yield from self._restore_invalid_pixels()
        return done + 1

    def _claim_memory(self, block: slice) -> None:
        """A first write across the rows would make the system hand over all the pages at once."""
        self.x[block] = self._differences[:, block] = self._start_gradients[:, block] = 0

    def _adapt(self, done: int, certificate: Certificate) -> None:
        """Balance the two parts of the gap, ever more rarely so that ADMM still converges."""
        # Even one flat region across the whole array is served best by a ρ of about its width.
        widest = max(self.grid.ordered_shape[axis] for axis in self._axes)
        if certificate.slack > _BALANCE[1] * certificate.mismatch and self.rho < widest:
            self.rho *= 2
        elif certificate.slack < _BALANCE[0] * certificate.mismatch and self.rho > 0.01:
            self.rho /= 2
        else:
            return
        self._next_adaptation = done + 2 + done // 10
        if self._momentum:
            self._momentum = Momentum()

    def _restore_invalid_pixels(self) -> Work[None]:
        """They are tied to nothing, but the DCT solve frees them only in the limit."""
        if self.grid.valid is not None:
            x, noisy = self.grid.from_lines(self.x), self.grid.from_lines(self.noisy)
            invalid = np.broadcast_to(~self.grid.valid[..., None], x.shape)
            yield from map_with_pauses(
                lambda slab: np.copyto(x[slab], noisy[slab], where=invalid[slab]), slabs(x.shape)
            )

    def _shaped(self, lines: Array) -> Array:
        return lines.reshape(self.grid.ordered_shape)

    def _set_right_side(self, penalties: Array, duals: Array) -> Work[None]:
        """x ← noisy + Dᵀ(ρz − p)."""
        x = self._shaped(self.x)

        def add(index: int, slab: tuple[slice, ...]) -> None:
            pull = penalties[index] * self._shaped(self._start_gradients[index])[slab]
            pull -= self._shaped(duals[index])[slab]
            so_far = x if index else self._shaped(self.noisy)
            x[slab] = so_far[slab] + difference_adjoint(pull, self._axes[index])

        for index, axis in enumerate(self._axes):
            yield from map_with_pauses(partial(add, index), slabs(x.shape, axis))

    def _set_differences(self, out: Array) -> Work[None]:
        x = self._shaped(self.x)

        def fill(index: int, slab: tuple[slice, ...]) -> None:
            self._shaped(out[index])[slab] = difference(x[slab], self._axes[index])

        for index, axis in enumerate(self._axes):
            yield from map_with_pauses(partial(fill, index), slabs(x.shape, axis))

    def _shrink(self, penalties: Array, block: slice) -> float:
        """The z and dual updates, and the combined residual that Goldstein's restart watches.

        By Moreau's identity, soft-thresholding Dx + p/ρ is the same as projecting p + ρDx on the
        duals' bounds. A cut edge has a bound, and so a threshold, of zero.
        """
        edges, penalty = self.grid.edges, penalties[:, None, None]
        unbounded = self._start_duals[:, block] + penalty * self._differences[:, block]
        duals = unbounded * edges.links[edges.link_rows[:, block]]
        bounds, coupled = edges.weights[:, None, None], slice(edges.n_coupled)
        if edges.n_coupled:
            duals[coupled] /= np.maximum(
                np.linalg.norm(duals[coupled] / bounds[coupled], axis=0), 1
            )
        np.clip(duals, -bounds, bounds, out=duals)
        gradients = (unbounded - duals) / penalty
        residual = 0.0
        if self._momentum:
            residual += np.sum((duals - self._start_duals[:, block]) ** 2 / penalty)
            residual += np.sum((gradients - self._start_gradients[:, block]) ** 2 * penalty)
            self._start_duals[:, block] = self.duals[:, block]
            self._start_gradients[:, block] = self._gradients[:, block]
        self.duals[:, block], self._gradients[:, block] = duals, gradients
        return residual

    def _extrapolate(self, weight: float, block: slice) -> None:
        """Turn the old iterate, which `_shrink` left in the starting point, into the next start."""
        for new, old in ((self.duals, self._start_duals), (self._gradients, self._start_gradients)):
            old[:, block] = new[:, block] + weight * (new[:, block] - old[:, block])
