"""The kernels of TV denoising. Each works on some of the lines of a `Grid`.

`duals` is (axis, line, position), with one value p per edge, bounded by the axis's weight. The
denoised array that goes with it is x = noisy − Dᵀp, where (Dx)ᵢ = xᵢ₊₁ − xᵢ.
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
def add_adjoint(total: Array, duals: Array, strides: Array, line: int, factor: float) -> None:
    """Add `factor` times one line of Dᵀp to `total`. Duals at the array's border are zero."""
    for axis in range(len(duals)):
        dual = duals[axis, line]
        if strides[axis] == 0:
            total[0] -= factor * dual[0]
            later_total, later_dual = total[1:], dual[1:]
            for i in range(len(later_dual)):
                later_total[i] += factor * (dual[i] - later_dual[i])
        elif line >= strides[axis]:
            previous = duals[axis, line - strides[axis]]
            for i in range(len(dual)):
                total[i] += factor * (previous[i] - dual[i])
        else:
            for i in range(len(dual)):
                total[i] -= factor * dual[i]


@kernel
def subtract_adjoint(x: Array, duals: Array, strides: Array, start: int, stop: int) -> None:
    """x ← x − Dᵀp."""
    for line in range(start, stop):
        add_adjoint(x[line], duals, strides, line, -1.0)


@kernel
def relax(
    x: Array,
    duals: Array,
    edges: Edges,
    schedule: Array,
    shifts: Array,
    start: int,
    relaxation: float,
    scratch: Array,
) -> None:
    """Over-relax the duals, and update x with them. `scratch` starts as zeros.

    Each row of `schedule` is an axis, or `COUPLED`, and a line. It is run through once for each
    of `shifts`, which is added to its lines. Lines before `start` or past the end are skipped.
    """
    for shift in shifts:
        for task in range(len(schedule)):
            axis, line = schedule[task, 0], shift + schedule[task, 1]
            if not start <= line < len(x):
                continue
            # The processor cannot foresee the order in which the lines are visited.
            # Without this, anisotropic TV takes 1.2 to 1.3 times as long.
            coming = min(task + 2, len(schedule) - 1)
            _fetch(x, duals, edges, schedule[coming, 0], shift + schedule[coming, 1])
            if axis == COUPLED:
                _relax_coupled(x, duals, edges, line, relaxation, scratch)
            elif edges.link_rows[axis, line]:
                linked = edges.links[edges.link_rows[axis, line]]
                stride, dual = edges.strides[axis], duals[axis, line]
                step, weight = x.dtype.type(relaxation / 2), x.dtype.type(edges.weights[axis])
                if stride:
                    _relax_between(x[line], x[line + stride], dual, linked, step, weight)
                else:
                    _relax_along(x[line], dual, linked, step, weight, scratch[-1])


@kernel_part
def _fetch(x: Array, duals: Array, edges: Edges, group: int, line: int) -> None:
    first, last = (0, edges.n_coupled) if group == COUPLED else (group, group + 1)
    line = min(max(line, 0), len(x) - 1)
    for axis in range(first, last):
        dual = duals[axis, line]
        for i in range(0, min(len(dual), 256), 16):
            prefetch(dual, i)


@kernel_part
def _relax_between(
    here: Array, there: Array, dual: Array, linked: Array, step: float, weight: float
) -> None:
    """The edges between two lines. A `step` of ½ takes each dual to its best value."""
    for i in range(len(here)):
        first, second, old = here[i], there[i], dual[i]
        moved = clip(old + step * np.float32(linked[i]) * (second - first), weight)
        dual[i] = moved
        here[i] = first + (moved - old)
        there[i] = second - (moved - old)


@kernel_part
def _relax_along(
    here: Array, dual: Array, linked: Array, step: float, weight: float, shifts: Array
) -> None:
    """The edges within a line. Those of one parity share no element, and so move together."""
    for parity in range(2):
        for i in range(len(here) - 1):
            active, old = np.float32(np.uint8(linked[i] & (i + parity))), dual[i]
            moved = clip(old + step * active * (here[i + 1] - here[i]), weight)
            dual[i] = moved
            shifts[i + 1] = moved - old
        for i in range(len(here)):
            here[i] += shifts[i + 1] - shifts[i]


@kernel_part
def _relax_coupled(
    x: Array, duals: Array, edges: Edges, line: int, relaxation: float, scratch: Array
) -> None:
    """A projected gradient step on the duals of each element's coupled edges."""
    real = x.dtype.type
    here, length, n_coupled = x[line], x.shape[1], edges.n_coupled
    shrink = scratch[n_coupled]
    largest_weight, n_parities = 0.0, 1
    for axis in range(n_coupled):
        largest_weight = max(largest_weight, edges.weights[axis])
        n_parities += edges.strides[axis] == 0
    for parity in range(n_parities):
        for i in range(length):
            shrink[i] = 0
        for axis in range(n_coupled):
            weight, row = edges.weights[axis], edges.link_rows[axis, line]
            step = real(relaxation / (n_coupled + 1) * (weight / largest_weight) ** 2)
            stride = edges.strides[axis] if row else 0
            there, linked = x[line + stride, int(stride == 0) :], edges.links[row]
            dual, moved, per_weight = duals[axis, line], scratch[axis], real(1 / weight)
            moved[length - 1] = 0
            for i in range(len(there)):
                active = real(np.uint8(linked[i] & ((i + parity) | (2 - n_parities))))
                moved[i] = dual[i] + step * active * (there[i] - here[i])
                shrink[i] += (moved[i] * per_weight) ** 2
        for i in range(length):
            shrink[i] = real(1) / np.sqrt(shrink[i] if shrink[i] > real(1) else real(1))
        for axis in range(n_coupled):
            if edges.link_rows[axis, line] == 0:
                continue
            stride, dual, moved = edges.strides[axis], duals[axis, line], scratch[axis]
            for i in range(length):
                projected = moved[i] * shrink[i]
                moved[i] = projected - dual[i]
                dual[i] = projected
                here[i] += moved[i]
            there = x[line + stride, int(stride == 0) :]
            for i in range(len(there)):
                there[i] -= moved[i]


@kernel
def sum_certificate(
    x: Array, noisy: Array, duals: Array, edges: Edges, start: int, stop: int, scratch: Array
) -> tuple[float, float, float, float, float]:
    """½‖x − noisy‖², TV(x), ⟨p, Dx⟩, ½‖x − noisy + Dᵀp‖² and ‖x‖², all in double precision."""
    fit = variation = alignment = mismatch = energy = 0.0
    residual, squares = scratch[0], scratch[1]
    length = x.shape[1]
    for line in range(start, stop):
        here, observed = x[line], noisy[line]
        for i in range(length):
            value = np.float64(here[i])
            residual[i] = value - observed[i]
            fit += residual[i] ** 2
            energy += value**2
        add_adjoint(residual, duals, edges.strides, line, 1.0)
        for i in range(length):
            mismatch += residual[i] ** 2
            squares[i] = 0
        for axis in range(len(duals)):
            if edges.link_rows[axis, line] == 0:
                continue
            linked = edges.links[edges.link_rows[axis, line]]
            dual, weight = duals[axis, line], edges.weights[axis]
            there = x[line + edges.strides[axis], int(edges.strides[axis] == 0) :]
            coupled = axis < edges.n_coupled
            for i in range(len(there)):
                difference = linked[i] * (np.float64(there[i]) - here[i])
                alignment += dual[i] * difference
                if coupled:
                    squares[i] += (weight * difference) ** 2
                else:
                    variation += weight * abs(difference)
        if edges.n_coupled:
            for i in range(length):
                variation += np.sqrt(squares[i])
    return fit / 2, variation, alignment, mismatch / 2, energy
