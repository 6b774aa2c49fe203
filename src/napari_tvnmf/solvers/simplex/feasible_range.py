"""How far apart non-negative spectra can be taken: the rotational ambiguity of an unmixing.

Taking some of one endmember out of another changes the maps and leaves the fit as it is (Jaumot
and Tauler, MCR-BANDS, 2010). Only the endmembers' signs put an end to it.
"""

import numpy as np

from napari_tvnmf.model.arrays import Array

_MOST_BANDS = 256
"""More are averaged in runs, or the noise of a single band would set the limit."""


def most_removable(spectra: Array, errors: Array, rows: range) -> Array:
    """T ≥ 0, (n, n), that takes the most out of each of `rows` of spectra − T @ spectra ≥ 0.

    It is one small linear program a row. `errors` are the standard errors of `spectra`.
    """
    from scipy.linalg import block_diag
    from scipy.optimize import milp

    spectra, slack = _averaged(spectra, errors)
    count = len(spectra)
    removable = np.zeros((count, count))
    if count < 2 or not rows:
        return removable
    others = ~np.eye(count, dtype=bool) & np.isin(np.arange(count), rows)[:, None]
    gains, terms = [], []
    for row in rows:
        limits = spectra[row] + slack[row]
        # In units of each band's limit, so that the solver's tolerances hold for any data.
        shares = spectra[others[row]] / np.maximum(limits, 1e-9 * limits.max())
        removable[row, others[row]] = most = 1 / shares.max(axis=1)
        binding = most @ shares >= 1 - 1e-9
        gain = most * spectra[others[row]].sum(axis=1)
        gains.append(gain / gain.max())
        terms.append((shares[:, binding] * most[:, None]).T)
    # All in one call, and not through `linprog`, whose checks take longer than the solver.
    solved = milp(
        -np.concatenate(gains), bounds=(0, 1), constraints=(block_diag(*terms), -np.inf, 1)
    )
    removable[others] *= solved.x if solved.success else 0
    return removable


def _averaged(spectra: Array, errors: Array) -> tuple[Array, Array]:
    """The spectra on few enough bands, and how far below zero each may go: a standard error."""
    run = -(-spectra.shape[1] // _MOST_BANDS)
    starts = np.arange(0, spectra.shape[1], run)
    sums, variances = (np.add.reduceat(x, starts, axis=1) for x in (spectra, errors**2))
    return sums, np.sqrt(variances)
