"""Measurements whose axes are described, and the choice of a cube or of spectra among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.regrouping import regrouped
from napari_tvnmf.io.formats.containers.variables import Container, Variable
from napari_tvnmf.io.metadata.layout import Axis, Layout, axis_guess, plain_name
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.units import normalize_unit


@dataclass(frozen=True, eq=False)
class Signal(Variable):
    """`band` is the band axis, or None for pictures. One set `aside` is read only by name."""

    band: int | None = None
    aside: bool = False
    sources: Sequence[Path] = ()
    guesses: Sequence[str] = ()
    modality: str | None = None


def spectrum(name: str, values: Array, bands: Axis, **details: Any) -> Signal:
    """One spectrum, or (n, band) of them."""
    axes = [*[Axis()] * (values.ndim - 1), bands]
    return Signal(name, values, axes=axes, band=values.ndim - 1, **details)


def container_of(path: Path, signals: Sequence[Signal]) -> Container:
    """The signals that hold real numbers, under names that differ."""
    named: dict[str, Variable] = {}
    for index, signal in enumerate(signals):
        name = f"{signal.name} {index}" if signal.name in named else signal.name
        if np.dtype(signal.stored.dtype).kind in "buif":
            named[name] = replace(signal, name=name)
    return Container(path, list(named.values()))


def with_bands_along(signal: Signal, axes: Sequence[int]) -> Signal:
    """`signal` with its bands along these of its axes, which are joined if they are several."""
    if len(axes) < 2:
        return replace(signal, band=next(iter(axes), None))
    stored, *overviews = (regrouped(level, axes) for level in (signal.stored, *signal.overviews))
    kept = [axis for index, axis in enumerate(signal.axes) if index not in axes[1:]]
    kept[axes[0]] = Axis(modality=kept[axes[0]].modality)
    return replace(signal, stored=stored, axes=kept, overviews=overviews, band=axes[0])


def identify(container: Container) -> str | None:
    """Whether the signals include a cube, or else spectra."""
    if _cubes(container):
        return "cube"
    return "spectra" if _spectra(container) else None


def read_cube(container: Container, wanted: str | None, spectral_axis: int | None) -> Cube:
    """The signal that is a cube."""
    what = "an image with several channels, or a map or line of spectra"
    if not _cubes(container) and _spectra(container):
        what += ", but only spectra. Open it as spectra"
    chosen = container.choose(_cubes(container), wanted, what)
    assert isinstance(chosen, Signal)
    guesses, axes = list(chosen.guesses), list(chosen.axes)
    if (band := chosen.band) is None:
        band = max((i for i, size in enumerate(chosen.shape[:-2]) if size > 1), default=0)
        guesses.append(axis_guess(chosen.shape, band))
        if axes[band].role:  # positions and times are no band centres
            axes[band] = Axis()
    layout = Layout(
        chosen.stored,
        axes,
        band,
        other_sources=chosen.sources,
        guesses=guesses,
        modality=chosen.modality,
        overviews=chosen.overviews,
    )
    cube = layout.to_cube(container.path, spectral_axis)
    if spectral_axis is not None:
        cube.guesses = tuple(chosen.guesses)
    return cube


def read_spectra(container: Container, wanted: str | None) -> Spectra:
    """The signal that is a spectrum or a series of them, or all the spectra on the same bands."""
    chosen = _spectra(container)
    centers = [item.axes[item.band or 0].coordinates(item.shape[item.band or 0]) for item in chosen]
    are_alike = all(
        len(item.shape) == 1 and np.array_equal(values, centers[0])  # type: ignore[arg-type]
        for item, values in zip(chosen, centers, strict=True)
    )
    if wanted is not None or not chosen or not are_alike or len({s.shape for s in chosen}) > 1:
        only = container.choose(chosen, wanted, "single spectra")
        assert isinstance(only, Signal)
        chosen = [only]
    band = chosen[0].band or 0
    n_bands, axis = chosen[0].shape[band], chosen[0].axes[band]
    values = np.concatenate([np.moveaxis(s.read(), band, -1).reshape(-1, n_bands) for s in chosen])
    names = [item.name for item in chosen] if len(values) == len(chosen) else None
    if len(values) == 1 and wanted is None:
        names = [plain_name(container.path)]
    unit, sources = normalize_unit(axis.unit), [container.path, *chosen[0].sources]
    spectra = Spectra(values, names, axis.coordinates(n_bands), unit, sources=sources)
    spectra.guesses = tuple(chosen[0].guesses) if wanted is None else ()
    return spectra


def _offered(container: Container) -> list[Signal]:
    return [item for item in container.variables if isinstance(item, Signal) and not item.aside]


def _spectra(container: Container) -> list[Signal]:
    return [item for item in _offered(container) if item.band is not None and len(item.shape) <= 2]


def _cubes(container: Container) -> list[Signal]:
    """The maps of spectra, or failing those the line scans, or failing those the image stacks."""
    spectral = [item for item in _offered(container) if item.band is not None]
    return (
        [item for item in spectral if len(item.shape) > 2]
        or [item for item in spectral if len(item.shape) == 2]
        or [item for item in _offered(container) if len(item.shape) > 2]
    )
