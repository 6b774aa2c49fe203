"""The table of regions as a CSV file."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from napari_tvnmf.io.files.atomic import staged
from napari_tvnmf.io.files.failures import PathLike
from napari_tvnmf.io.formats.text.cells import escaped
from napari_tvnmf.model.arrays import Array


def save_region_table(
    table: Mapping[str, Array],
    path: PathLike,
    *,
    overwrite: bool = False,
    protected: Sequence[Path] = (),
) -> None:
    """Save the columns of `region_table`, and any that were added. `protected` are the inputs."""
    with staged(Path(path).expanduser(), overwrite=overwrite, protected=protected) as temporary:
        write_region_table(table, temporary)


def write_region_table(table: Mapping[str, Array], path: Path) -> None:
    """All text is quoted and escaped, so that no spreadsheet finds a formula in it."""
    columns = {name: list(values) for name, values in table.items() if name != "index"}
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(map(escaped, columns))
        writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def _cell(value: object) -> object:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, str):
        return value and escaped(value)
    return "" if value != value else value
