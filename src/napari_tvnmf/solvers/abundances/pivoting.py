"""`least_squares` for few endmembers, by block principal pivoting (Júdice and Pires, 1994).

On a given support, the abundances and the slacks of the others are affine in a pixel's
correlations, so each support's solution is tabulated once for all pixels. A pixel is solved when
nothing comes out negative; otherwise the negative entries change sides. A support is an integer
whose bit k says whether endmember k is in it.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.solvers.common.threads import scalar_kernel

_MOST_EXCHANGES = 6
_LEAST_PIVOT = 1e-7
"""Relative to the diagonal. Below it, an explicit inverse loses too many digits."""


def tabulate(gram: Array, simplex: bool) -> Array:
    """(support, n + 1, entry): the entries' response to each correlation, and their constant.

    A support that is nearly singular has NaN. Zeros pad the entries to a multiple of four.
    """
    n = len(gram)
    tables = np.zeros((2**n, n + 1, n + -n % 4))
    _tabulate(gram, simplex, tables, np.empty(n))
    return tables


@scalar_kernel
def _tabulate(gram: Array, simplex: bool, tables: Array, column: Array) -> None:
    """Each table is one Gauss-Jordan exchange from that of the support without its last member."""
    n = len(gram)
    for j in range(n):
        tables[0, j, j] = -1
    for k in range(n):
        for smaller in range(1 << k):
            support = smaller + (1 << k)
            if simplex and smaller == 0:
                for j in range(n):
                    tables[support, k, j] = 1
                    tables[support, j, j] -= 1
                    tables[support, n, j] = 1 if j == k else gram[j, k] - gram[k, k]
                continue
            for j in range(n):
                response = tables[smaller, n, j]
                for i in range(n):
                    response += tables[smaller, i, j] * gram[k, i]
                column[j] = response
            inverse = 1 / column[k] if -column[k] > _LEAST_PIVOT * gram[k, k] else np.nan
            for i in range(n + 1):
                entering = tables[smaller, i, k] * inverse
                for j in range(n):
                    tables[support, i, j] = tables[smaller, i, j] - column[j] * entering
                tables[support, i, k] = entering


@scalar_kernel
def pivot_pixels(
    tables: Array, targets: Array, simplex: bool, result: Array, pending: Array, supports: Array
) -> int:
    """Solve from the supports that `result` comes in with. Return how many pixels are `pending`.

    Those have gone round in a circle, or met a support that is nearly singular.
    """
    count, n = result.shape
    for pixel in range(count):
        support = 0
        for k in range(n):
            support |= (result[pixel, k] > 0) << k
        pending[pixel], supports[pixel] = pixel, support
    for _ in range(_MOST_EXCHANGES):
        n_left = 0
        for index in range(count):
            pixel, own = pending[index], supports[index]
            wrong, total = 0, 0.0
            # Four entries at a time, so that no sum waits for its own last term.
            for group in range(tables.shape[2] >> 2):
                j = 4 * group
                a, b = tables[own, n, j], tables[own, n, j + 1]
                c, d = tables[own, n, j + 2], tables[own, n, j + 3]
                for k in range(n):
                    target = targets[pixel, k]
                    a += tables[own, k, j] * target
                    b += tables[own, k, j + 1] * target
                    c += tables[own, k, j + 2] * target
                    d += tables[own, k, j + 3] * target
                for value in (a, b, c, d):
                    if j < n:
                        wrong |= (value < 0) << j
                        result[pixel, j] = value = value * (own >> j & 1) + 0.0
                        total += value
                    j += 1
            sound = abs(total - 1) < 1e-9 if simplex else total >= 0
            # No branch, since which pixels are left cannot be predicted.
            pending[n_left], supports[n_left] = pixel, own ^ wrong
            n_left += (wrong != 0) | (not sound)
        count = n_left
    return count
