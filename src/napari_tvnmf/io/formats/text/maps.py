"""Maps in a table: which layout it has, if any."""

from pathlib import Path

from napari_tvnmf.io.files.encodings import read_text
from napari_tvnmf.io.formats.text import positions, witec
from napari_tvnmf.io.formats.text.matrices import are_channels, is_mixing_matrix
from napari_tvnmf.io.formats.text.orientation import column_names, names_bands
from napari_tvnmf.io.formats.text.reader import read_table
from napari_tvnmf.io.formats.text.spectra import spectra_of
from napari_tvnmf.io.formats.text.table import Table
from napari_tvnmf.io.metadata.layout import Layout
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import InputError

_HEAD_BYTES = 2**18


def identify(path: Path) -> str | None:
    """A map, spectra, or neither, judged by the first rows."""
    head = read_text(path, _HEAD_BYTES)
    if witec.is_map(path, head) or "#AxisType[2]" in head:
        return "cube"
    return identify_table(read_table(path, head_only=True))


def identify_table(table: Table) -> str | None:
    """A map, spectra with band centres or band numbers, a mixing matrix, or none of those."""
    try:
        if _layout(table):
            return "cube"
    except InputError:
        return "cube"  # it is laid out as a map, and opening it will say what is wrong
    # napari's own points and shapes are numbered tables too, but have no bands.
    spectra = spectra_of(table)
    header = column_names(table)
    has_bands = spectra.band_centers is not None or names_bands(header[0])
    if list(table.labels) == [0] and len(header) > 2:
        has_bands |= are_channels(header[1:]) or are_channels(table.labels[0])
    has_bands |= is_mixing_matrix(spectra.values)
    return "spectra" if has_bands and spectra.values.shape[1] > 2 else None


def read_cube(path: Path, variable: str | None, spectral_axis: int | None) -> Cube:
    """Read a map or a line scan."""
    if layout := witec.parts_layout(path):
        return layout.to_cube(path, spectral_axis)
    return cube_of_table(read_table(path), spectral_axis, variable)


def cube_of_table(table: Table, spectral_axis: int | None, column: str | None = None) -> Cube:
    """The map or line scan in a table. `column` names the values, where it has several kinds."""
    if (layout := _layout(table, column)) is None:
        raise InputError(
            f"{table.path.name} is a table without pixel positions, so it is not a map. Open it as "
            "spectra, or export the map again with its coordinates or its header."
        )
    return layout.to_cube(table.path, spectral_axis)


def _layout(table: Table, column: str | None = None) -> Layout | None:
    if not table.labels and (layout := witec.table_layout(table)):
        return layout
    header = column_names(table)
    found = positions.long_form(table, header, column) or positions.named_columns(table, header)
    if found or table.labels:
        return found
    found = positions.named_rows(table) or positions.horiba(table)
    return found or positions.bare_columns(table, header)
