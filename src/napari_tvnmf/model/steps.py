"""Long work as a generator, so that one loop serves a blocking call, a progress bar and Cancel."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias, TypeVar

from napari_tvnmf.model.arrays import Array

T = TypeVar("T")


class Snapshot(NamedTuple):
    """An unfinished unmixing: endmembers (n, band) and the maps to show, (..., y, x, n).

    `maps` is None while only the endmembers are known.
    """

    endmembers: Array
    maps: Array | None


@dataclass(frozen=True)
class Progress:
    """Where a run stands: a stage in plain words, and the fraction done, from 0 to 1.

    `snapshot` copies the current state. It costs a pass over the maps, so it is built only on
    request; call it before resuming the generator.
    """

    stage: str
    fraction: float
    snapshot: Callable[[], Snapshot] | None = None


Steps: TypeAlias = Generator[Progress, None, T]


def finish(steps: Generator[object, None, T]) -> T:
    """Run a generator to its end, and return what it returns."""
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            result: T = stop.value
            return result


def within(steps: Steps[T], start: float, end: float) -> Steps[T]:
    """`steps` as the part of a longer run that lies between two fractions."""
    try:
        while True:
            try:
                progress = next(steps)
            except StopIteration as stop:
                result: T = stop.value
                return result
            yield replace(progress, fraction=start + (end - start) * progress.fraction)
    finally:
        steps.close()
