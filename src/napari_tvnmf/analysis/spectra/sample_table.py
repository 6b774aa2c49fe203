"""One table for many samples, and their objects as regions where none were drawn."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from napari_tvnmf.analysis.spectra.region_table import Table
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.results import UnmixResult

_SMALLEST_OBJECT = 0.02
"""Of the largest one's size. Anything smaller is taken for debris."""


def objects_of(result: UnmixResult) -> Array:
    """A label for each bright patch of the summed signal, the largest first.

    The threshold is Otsu's (IEEE Trans. Syst. Man Cybern. 9, 1979), on the square root, so that a
    bright part of an object does not cost it the rest.
    """
    from skimage.filters import threshold_otsu

    total = np.nan_to_num(np.asarray(result.signal.sum(axis=-1)))
    smooth = np.sqrt(ndimage.gaussian_filter(total, 2, axes=(-2, -1)))
    patches, _ = ndimage.label(smooth > threshold_otsu(smooth.ravel()))
    sizes = np.bincount(patches.ravel())
    sizes[0] = 0
    kept = np.argsort(-sizes, kind="stable")[
        : np.count_nonzero(sizes > _SMALLEST_OBJECT * sizes.max())
    ]
    numbers = np.zeros(len(sizes), np.int32)
    numbers[kept] = np.arange(1, len(kept) + 1)
    labels: Array = numbers[patches]
    return labels


def table_of_samples(names: Sequence[str], tables: Sequence[Table]) -> Table:
    """The tables' rows under one another, with "file" and the numbers to compare in front."""
    lengths = [len(table["label"]) for table in tables]
    columns = list(dict.fromkeys(column for table in tables for column in table))
    columns.sort(
        key=lambda name: (name != "label", not name.endswith(" signal"), name != "signal unit")
    )
    joined = {"file": np.repeat(names, lengths)}
    for column in columns:
        parts = zip(tables, lengths, strict=True)
        joined[column] = np.concatenate([x.get(column, np.full(n, np.nan)) for x, n in parts])
    return joined
