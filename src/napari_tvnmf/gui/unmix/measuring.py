"""The table per region, for the regions of a layer, and that table in the layer's features."""

from collections.abc import Mapping

import numpy as np
from napari.layers import Labels, Layer

from napari_tvnmf.gui.layers.regions import Marks
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.presentation.display import dominant_labels
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.steps import Progress, Steps, within

_COLUMNS_KEY = "tvnmf_columns"
# Below this many pixels, a patch is more often noise at an edge than a grain.
_SMALLEST_GRAIN = 10


def measure(result: UnmixResult, marks: Marks, layer_name: str) -> Steps[dict[str, Array]]:
    """A row for each mark. Shapes that overlap each get all their pixels."""
    from napari_tvnmf.analysis.spectra.region_table import region_table_steps

    sheets: list[Array] = []
    for mark in marks():
        yield Progress("Finding the regions", 0)
        window, inside = mark.region.window, mark.region.inside
        sheet = next((sheet for sheet in sheets if not sheet[window][inside].any()), None)
        if sheet is None:
            sheets.append(sheet := np.zeros(result.brightness.shape, np.int64))
        sheet[window][inside] = mark.number
    if not sheets:
        raise InputError(
            f"“{layer_name}” marks nothing on the image. Draw the regions on it first."
        )
    tables = []
    for index, sheet in enumerate(sheets):
        part = index / len(sheets), (index + 1) / len(sheets)
        tables.append((yield from within(region_table_steps(result, sheet), *part)))
    joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    order = np.argsort(joined["label"], kind="stable")
    return {name: values[order] for name, values in joined.items()}


def grains(result: UnmixResult) -> Array:
    """A label for each connected patch in which one material is the largest, the largest first."""
    from skimage.measure import label

    patches = label(np.asarray(dominant_labels(result)), connectivity=1)
    sizes = np.bincount(patches.ravel())
    sizes[0] = 0
    kept = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= _SMALLEST_GRAIN)]
    numbers = np.zeros(len(sizes), np.int32)
    numbers[kept] = np.arange(1, len(kept) + 1)
    return numbers[patches]


def with_main_material(table: Mapping[str, Array], result: UnmixResult) -> dict[str, Array]:
    """The table with the name of each row's largest material, after its label."""
    means = np.column_stack([values for name, values in table.items() if name.endswith(" mean")])
    names = np.array(result.names)[np.nan_to_num(means).argmax(axis=1)]
    return {"label": table["label"], "material": names, **table}


def write_features(layer: Layer, table: Mapping[str, Array]) -> None:
    """In the place of our earlier columns, beside the user's. It needs one row per region."""
    import pandas as pd

    own = layer.features.drop(columns=layer.metadata.get(_COLUMNS_KEY, []), errors="ignore")
    new = pd.DataFrame({name: table[name] for name in table if name != "index"}, table["index"])
    new = new.rename(columns=lambda name: f"{name} (TV-NMF)" if name in own else name)
    if isinstance(layer, Labels):
        # Without an "index" column, napari takes the rows to be those of the labels 0, 1, 2…
        own = own.set_index("index") if "index" in own else own
        features = own.join(new, how="outer") if len(own.columns) else new
        layer.features = features.rename_axis("index").reset_index()
    else:
        layer.features = own.join(new.set_axis(new.index - 1))
    layer.metadata[_COLUMNS_KEY] = list(new.columns)
