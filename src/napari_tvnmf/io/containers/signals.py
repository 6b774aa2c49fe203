"""HyperSpy's signals, as found in .hspy files and as RosettaSciIO returns them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.common.attributes import as_text
from napari_tvnmf.io.common.layout import Axis, Layout, plain_name
from napari_tvnmf.io.containers.hdf5 import attributes, local_items, open_file, stored_array
from napari_tvnmf.io.containers.variables import Container, Variable
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import known_unit, normalize_unit

_SPECTRAL_NAMES = ("energy", "wavelength", "wavenumber", "raman", "frequency")
_SPECTRAL_UNITS = ("eV", "keV", "meV", "1/cm")


def signal(title: str, stored: Any, axes: Sequence[Mapping[str, Any]]) -> Variable:
    """An array with HyperSpy's description of its axes."""
    if len(axes) != len(stored.shape):
        axes = [{}] * len(stored.shape)
    return Variable(title, stored, {"axes": axes})


def read_hspy(path: Path) -> Container:
    """The signals in a .hspy file."""
    container = Container(path)
    with open_file(path) as file:
        items = local_items(file)
        for name, item in items.items():
            parts = name.split("/")
            if len(parts) != 3 or parts[::2] != ["Experiments", "data"]:
                continue
            axes = []
            for index in range(item.ndim):
                group = f"Experiments/{parts[1]}/axis-{index}"
                axes.append(attributes(items[group]) if group in items else {})
                if f"{group}/axis" in items:
                    axes[-1]["axis"] = items[f"{group}/axis"][()]
            container.variables.append(signal(parts[1], stored_array(path, item), axes))
    return container


def cube_candidates(container: Container) -> list[Variable]:
    """The maps of spectra, or failing those the line scans, or failing those the image stacks."""
    spectral = [item for item in container.variables if _band_axis(item) is not None]
    return (
        [item for item in spectral if len(item.shape) > 2]
        or [item for item in spectral if len(item.shape) == 2]
        or [item for item in container.variables if len(item.shape) > 2]
    )


def identify(container: Container) -> str | None:
    """Whether the signals include a cube or a single spectrum."""
    if cube_candidates(container):
        return "cube"
    return "spectra" if any(len(item.shape) == 1 for item in container.variables) else None


def read_cube(container: Container, wanted: str | None, spectral_axis: int | None) -> Cube:
    """The signal that is a cube."""
    chosen = container.choose(cube_candidates(container), wanted, "a map or line of spectra")
    axes = [_axis(stated) for stated in chosen.attributes["axes"]]
    layout = Layout(chosen.stored, axes, _band_axis(chosen) or 0)
    return layout.to_cube(container.path, spectral_axis)


def read_spectra(container: Container, wanted: str | None) -> Spectra:
    """The signal that is a spectrum or a series of them."""
    spectral = [item for item in container.variables if _band_axis(item) is not None]
    candidates = [item for item in spectral if len(item.shape) <= 2]
    chosen = container.choose(candidates, wanted, "single spectra")
    band = _band_axis(chosen) or 0
    n_bands, axis = chosen.shape[band], _axis(chosen.attributes["axes"][band])
    values = np.moveaxis(chosen.read(), band, -1).reshape(-1, n_bands)
    names = [plain_name(container.path)] if len(values) == 1 else None
    unit = normalize_unit(axis.unit)
    return Spectra(values, names, axis.coordinates(n_bands), unit, sources=[container.path])


def _band_axis(variable: Variable) -> int | None:
    """Gatan flags the energy axis as a navigation axis, so names and units are trusted first."""
    axes = variable.attributes["axes"]
    for index, axis in reversed(list(enumerate(map(_axis, axes)))):
        is_named = any(word in axis.name.casefold() for word in _SPECTRAL_NAMES)
        if is_named or known_unit(axis.unit) in _SPECTRAL_UNITS:
            return index
    signal_axes = [index for index, axis in enumerate(axes) if not axis.get("navigate", True)]
    return signal_axes[0] if len(signal_axes) == 1 else None


def _axis(stated: Mapping[str, Any]) -> Axis:
    name, unit = as_text(stated.get("name")), as_text(stated.get("units"))
    name, unit = ("" if text in ("_None_", "<undefined>") else text for text in (name, unit))
    if stated.get("axis") is not None:
        return Axis(name, unit, np.asarray(stated["axis"], float))
    step, start = float(stated.get("scale", 1)), float(stated.get("offset", 0))
    if "scale" not in stated or (not unit and (step, start) == (1, 0)):
        return Axis(name)
    return Axis(name, unit, step=step, start=start)
