"""Long work as a generator, so that one loop serves a blocking call, a progress bar and Cancel."""

import time
from collections.abc import Callable, Generator
from contextlib import closing
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

from napari_tvnmf.model.arrays import Array

T = TypeVar("T")
State = TypeVar("State")

_REPEAT_SECONDS = 0.01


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


def relayed(steps: Generator[State, None, T], report: Callable[[State], Progress]) -> Steps[T]:
    """`steps`, with each thing that it yields turned into progress.

    A solver may pause every few microseconds, so the same state is not passed on again at once.
    """
    last, due = None, 0.0
    with closing(steps):
        while True:
            try:
                state = next(steps)
            except StopIteration as stop:
                result: T = stop.value
                return result
            if state is not last or time.monotonic() >= due:
                last, due = state, time.monotonic() + _REPEAT_SECONDS
                yield report(state)


def within(steps: Steps[T], start: float, end: float) -> Steps[T]:
    """`steps` as the part of a longer run that lies between two fractions."""
    return relayed(
        steps, lambda now: Progress(now.stage, start + (end - start) * now.fraction, now.snapshot)
    )
