"""The kernels of TV denoising. Each works on some of the lines of a `Grid`.

`duals` is (axis, line, position), with one value p per edge, bounded by the axis's weight. The
denoised array that goes with it is x = noisy − Dᵀp, where (Dx)ᵢ = xᵢ₊₁ − xᵢ. They index
whole arrays, since numba counts the references to a slice, which costs a fifth of a sweep's time.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.grid import Edges
from napari_tvnmf.solvers.common.memory import prefetch
from napari_tvnmf.solvers.common.threads import kernel, kernel_part

COUPLED = -1
"""In a schedule, all the coupled axes together."""


@kernel_part
def clip(value: float, bound: float) -> float:
    """The projection on [−bound, bound]."""
    value = value if value < bound else bound
    return value if value > -bound else -bound


@kernel_part
def _add_adjoint(total: Array, duals: Array, strides: Array, line: int) -> None:
    """Add one line of Dᵀp to `total`. Duals at the array's border are zero."""
    for axis in range(len(duals)):
        if strides[axis] == 0:
            total[0] -= duals[axis, line, 0]
            for i in range(len(total) - 1):
                total[i + 1] += duals[axis, line, i] - duals[axis, line, i + 1]
        else:
            before, exists = line - strides[axis], line >= strides[axis]
            for i in range(len(total)):
                total[i] += (duals[axis, before, i] if exists else np.float32(0)) - duals[
                    axis, line, i
                ]


@kernel
def subtract_adjoint(
    x: Array, duals: Array, strides: Array, start: int, stop: int, scratch: Array
) -> None:
    """x ← x − Dᵀp."""
    for line in range(start, stop):
        for i in range(len(scratch)):
            scratch[i] = -x[line, i]
        _add_adjoint(scratch, duals, strides, line)
        for i in range(len(scratch)):
            x[line, i] = -scratch[i]


@kernel
def relax(
    x: Array,
    duals: Array,
    edges: Edges,
    schedule: Array,
    shifts: Array,
    start: int,
    relaxation: float,
    coupled: Array | None,
    separate: Array | None,
) -> None:
    """Over-relax the duals, and update x with them.

    `coupled` and `separate` are scratch space of zeros for those two kinds of axis. One that is
    None is of a kind that the problem lacks, and numba then does not compile its code.

    Each row of `schedule` is an axis, or `COUPLED`, and a line. It is run through once for each
    of `shifts`, which is added to its lines. Lines before `start` or past the end are skipped.
    """
    weights, strides, link_rows, links, n_coupled = edges
    real, (n_lines, length) = x.dtype.type, x.shape
    for index in range(len(shifts)):
        for task in range(len(schedule)):
            axis, line = schedule[task, 0], shifts[index] + schedule[task, 1]
            if not start <= line < n_lines:
                continue
            # The processor cannot foresee the order in which the lines are visited.
            # Without this, anisotropic TV takes 1.2 to 1.3 times as long.
            coming = task + 2 if task + 2 < len(schedule) else task
            group, ahead = schedule[coming, 0], shifts[index] + schedule[coming, 1]
            for own in range(n_coupled if group == COUPLED else 1):
                first = ((own if group == COUPLED else group) * n_lines + ahead) * length
                for i in range(0, length if length < 256 else 256, 16):
                    prefetch(duals, first + i)
            if coupled is not None and axis == COUPLED:
                _relax_coupled(x, duals, edges, line, relaxation, coupled)
            if separate is not None and axis != COUPLED and link_rows[axis, line]:
                # A step of ½ takes each dual to its best value.
                step, weight = real(relaxation / 2), real(weights[axis])
                row, other = link_rows[axis, line], line + strides[axis]
                if other > line:
                    for i in range(length):
                        here, there, old = x[line, i], x[other, i], duals[axis, line, i]
                        moved = clip(old + step * real(links[row, i]) * (there - here), weight)
                        duals[axis, line, i] = moved
                        x[line, i], x[other, i] = here + (moved - old), there - (moved - old)
                    continue
                # Within a line, the edges of one parity share no element, and so move together.
                for parity in range(2):
                    for i in range(length - 1):
                        active = real(np.uint8(links[row, i] & (i + parity)))
                        old, rise = duals[axis, line, i], x[line, i + 1] - x[line, i]
                        duals[axis, line, i] = moved = clip(old + step * active * rise, weight)
                        separate[i + 1] = moved - old
                    for i in range(length):
                        x[line, i] += separate[i + 1] - separate[i]


@kernel_part
def _relax_coupled(
    x: Array, duals: Array, edges: Edges, line: int, relaxation: float, scratch: Array
) -> None:
    """A projected gradient step on the duals of each element's coupled edges.

    `scratch` has a row for each axis's moves, and a last one for the factor that projects them.
    """
    weights, strides, link_rows, links, n_coupled = edges
    real, length = x.dtype.type, x.shape[1]
    largest_weight, n_parities = 0.0, 1
    for axis in range(n_coupled):
        largest_weight = weights[axis] if weights[axis] > largest_weight else largest_weight
        n_parities += strides[axis] == 0
    for parity in range(n_parities):
        for i in range(length):
            scratch[n_coupled, i] = 0
        for axis in range(n_coupled):
            share, row = weights[axis] / largest_weight, link_rows[axis, line]
            step = real(relaxation / (n_coupled + 1) * share * share)
            other, per_weight = line + (strides[axis] if row else 0), real(1 / weights[axis])
            along = np.intp(other == line)
            scratch[axis, length - 1] = 0
            for i in range(length - along):
                active = real(np.uint8(links[row, i] & ((i + parity) | (2 - n_parities))))
                moved = duals[axis, line, i] + step * active * (x[other, i + along] - x[line, i])
                scratch[axis, i] = moved
                scratch[n_coupled, i] += (moved * per_weight) * (moved * per_weight)
        for i in range(length):
            square = scratch[n_coupled, i]
            scratch[n_coupled, i] = real(1) / np.sqrt(square if square > real(1) else real(1))
        for axis in range(n_coupled):
            if link_rows[axis, line] == 0:
                continue
            for i in range(length):
                projected = scratch[axis, i] * scratch[n_coupled, i]
                scratch[axis, i] = change = projected - duals[axis, line, i]
                duals[axis, line, i] = projected
                x[line, i] += change
            other, along = line + strides[axis], np.intp(strides[axis] == 0)
            for i in range(length - along):
                x[other, i + along] -= scratch[axis, i]


@kernel
def sum_certificate(
    x: Array,
    noisy: Array,
    duals: Array,
    edges: Edges,
    start: int,
    stop: int,
    residual: Array,
    squares: Array,
) -> tuple[float, float, float, float, float]:
    """½‖x − noisy‖², TV(x), ⟨p, Dx⟩, ½‖x − noisy + Dᵀp‖² and ‖x‖², all in double precision.

    The last two arguments are scratch space for a line.
    """
    weights, strides, link_rows, links, n_coupled = edges
    fit = variation = alignment = mismatch = energy = 0.0
    length = x.shape[1]
    for line in range(start, stop):
        for i in range(length):
            value = np.float64(x[line, i])
            residual[i] = off = value - noisy[line, i]
            fit += off * off
            energy += value * value
        _add_adjoint(residual, duals, strides, line)
        for i in range(length):
            mismatch += residual[i] * residual[i]
            squares[i] = 0
        for axis in range(len(duals)):
            row, weight = link_rows[axis, line], weights[axis]
            other, along = line + strides[axis], np.intp(strides[axis] == 0)
            for i in range(length - along if row else 0):
                difference = links[row, i] * (np.float64(x[other, i + along]) - x[line, i])
                alignment += duals[axis, line, i] * difference
                if axis < n_coupled:
                    squares[i] += (weight * difference) * (weight * difference)
                else:
                    variation += weight * abs(difference)
        for i in range(length if n_coupled else 0):
            variation += np.sqrt(squares[i])
    return fit / 2, variation, alignment, mismatch / 2, energy
