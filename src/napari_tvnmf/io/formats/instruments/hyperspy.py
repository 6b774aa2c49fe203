"""HyperSpy's signals, in its HDF5 and Zarr files and as RosettaSciIO returns them."""

import ast
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.files.stamps import FileState
from napari_tvnmf.io.formats.containers import hdf5, zarr_store
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.io.metadata.layout import SPECTRAL_UNITS, Axis
from napari_tvnmf.io.metadata.modality import modality_in
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.units import known_unit

_SPECTRAL_NAMES = ("energy", "wavelength", "wavenumber", "raman", "frequency", "m/z")
_EMISSION = re.compile(r"(CL|PL|EL)([_ ]?S?[ST]EM)?|Transient.*|TRLumi.*|TRPL|TRCL")  # LumiSpy's
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan")


def signal(
    title: str, stored: StoredArray, stated: Sequence[Mapping[str, Any]], signal_type: str = ""
) -> Signal:
    """An array with HyperSpy's description of its axes, and its type such as "EDS_TEM"."""
    if len(stated) != len(stored.shape):
        stated = [{}] * len(stored.shape)
    elif all("index_in_array" in axis for axis in stated):
        stated = sorted(stated, key=lambda axis: axis["index_in_array"])
    axes = [_axis(axis, size) for axis, size in zip(stated, stored.shape, strict=True)]
    modality = "fluorescence" if _EMISSION.fullmatch(signal_type) else modality_in(signal_type)
    return Signal(title, stored, axes=axes, band=_band_axis(stated, axes), modality=modality)


def is_hyperspy(root: Any) -> bool:
    """Whether an open HDF5 file is HyperSpy's, whatever its ending."""
    stated = as_text(root.attrs.get("file_format")).casefold()
    return "Experiments" in list(root) and (
        stated == "hyperspy" or "file_format_version" in root.attrs
    )


def open_container(path: Path) -> Container:
    """The signals in a .hspy file or a .zspy folder."""
    if path.is_dir():
        store, nodes = FileState.of(path), dict(zarr_store.members(path))
        return _experiments(path, nodes, lambda array: zarr_store.stored_array(array, store))
    with hdf5.open_file(path) as file:
        return _experiments(
            path, hdf5.local_items(file), lambda item: hdf5.stored_array(path, item)
        )


def _experiments(path: Path, nodes: dict[str, Any], stored: Callable[[Any], Any]) -> Container:
    def described(group: str) -> dict[str, Any]:
        stated = hdf5.attributes(nodes[group]) if group in nodes else {}
        if f"{group}/axis" in nodes:
            stated["axis"] = stored(nodes[f"{group}/axis"])[(slice(None),)]
        if f"{group}/x" in nodes:
            stated["x"] = described(f"{group}/x")
        return stated

    signals = []
    for name, item in nodes.items():
        parts = name.split("/")
        if len(parts) != 3 or parts[::2] != ["Experiments", "data"]:
            continue
        home = name.removesuffix("/data")
        axes = [described(f"{home}/axis-{index}") for index in range(item.ndim)]
        # Before version 2, the metadata said whether the last axis or the last two are the signal.
        kinds = [described(f"{home}/{group}") for group in ("metadata/Signal", "mapped_parameters")]
        if axes and any(as_text(kind.get("record_by")) == "spectrum" for kind in kinds):
            axes[-1].setdefault("navigate", False)
        types = (as_text(kind.get("signal_type")) for kind in kinds)
        signals.append(signal(parts[1], stored(item), axes, "".join(types)))
    return container_of(path, signals)


def _band_axis(stated: Sequence[Mapping[str, Any]], axes: Sequence[Axis]) -> int | None:
    """Gatan flags the energy axis as a navigation axis, so names and units are trusted first."""
    for index, axis in reversed(list(enumerate(axes))):
        is_named = any(word in axis.name.casefold() for word in _SPECTRAL_NAMES)
        if is_named or known_unit(axis.unit) in SPECTRAL_UNITS:
            return index
    signal_axes = [index for index, axis in enumerate(stated) if not axis.get("navigate", True)]
    return signal_axes[0] if len(signal_axes) == 1 else 0 if len(axes) == 1 else None


def _axis(stated: Mapping[str, Any], size: int) -> Axis:
    name, unit = as_text(stated.get("name")), as_text(stated.get("units"))
    name, unit = ("" if text in ("_None_", "<undefined>") else text for text in (name, unit))
    if stated.get("axis") is not None:
        return Axis(name, unit, np.asarray(stated["axis"], float))
    if expression := as_text(stated.get("expression")):
        inner = stated.get("x")
        x = _axis(inner, size).coordinates(size) if isinstance(inner, Mapping) else None
        terms = {key: numbers[0] for key, item in stated.items() if (numbers := as_numbers(item))}
        tree = ast.parse(expression.replace("^", "**"), mode="eval").body
        with np.errstate(all="ignore"):
            values = _evaluate(tree, {**terms, "x": np.arange(float(size)) if x is None else x})
        return Axis(name, unit, np.broadcast_to(values, size))
    step, start = float(stated.get("scale", 1)), float(stated.get("offset", 0))
    if "scale" not in stated or (not unit and (step, start) == (1, 0)):
        return Axis(name)
    return Axis(name, unit, step=step, start=start)


def _evaluate(node: ast.expr, terms: Mapping[str, Any]) -> Any:
    """A functional axis's formula, as arithmetic alone: a file's text is never run as code."""
    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name(name) if name in terms or name == "pi":
            return terms.get(name, np.pi)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(left, terms), _evaluate(right, terms))
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_evaluate(operand, terms))
        case ast.Call(ast.Name(name), [argument]) if name in _FUNCTIONS:
            return getattr(np, name)(_evaluate(argument, terms))
    raise InputError(
        f"An axis is given by a formula with {ast.unparse(node)[:60]!r} in it, which is not read. "
        "In HyperSpy, call the axis's convert_to_non_uniform_axis() and save the signal again."
    )
