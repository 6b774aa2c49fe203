"""What the benchmarks share: folders, timing and tables."""

import argparse
import statistics
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
"""The real scenes and files, which are not part of the project."""

OUTPUT = Path(__file__).resolve().parent / "output"


def data_path(*parts: str) -> Path:
    """A file under `DATA`. Exits with a message if it is absent."""
    path = DATA.joinpath(*parts)
    if not path.exists():
        raise SystemExit(f"This benchmark needs {path}, which is absent.")
    return path


def output_path(name: str) -> Path:
    """Where to write a figure or a table."""
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name


def named_parts(parts: Collection[str], description: str) -> list[str]:
    """Those of `parts` that the command line names, or else all."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default, all")
    chosen: list[str] = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    return chosen or list(parts)


def seconds(function: Callable[[], object]) -> float:
    """The wall-clock time of one call."""
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def median_seconds(function: Callable[[], object], repeats: int = 5, budget: float = 1e9) -> float:
    """The median time of `repeats` calls, or of fewer once they have taken `budget` seconds."""
    times = [seconds(function)]
    while len(times) < repeats and sum(times) < budget:
        times.append(seconds(function))
    return statistics.median(times)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table under a title. Floats get three significant digits."""
    cells = [list(header), *([_format(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |", flush=True)


def _format(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.3g}" if abs(cell) < 999.5 else f"{cell:,.0f}"
    return str(cell)
