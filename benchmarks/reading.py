"""Reading text against pandas, and how soon an absurd file gets its answer.

python benchmarks/reading.py [--quick]    --quick leaves out the map of ten times the size
"""

import sys
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from harness import median_seconds, print_table, seconds

from napari_tvnmf import InputError, read_cube, read_spectra
from napari_tvnmf.io.reading import identify

MB = 10**6
N_BANDS, N_COLUMNS = 1015, 33


def write_renishaw(path: Path, megabytes: int) -> None:
    """X, Y, Wave and Intensity, as WiRE exports them."""
    waves = np.linspace(1800, 200, N_BANDS)
    counts = np.random.default_rng(0).uniform(500, 9000, (N_COLUMNS, N_BANDS))
    row = "".join(
        f"{1000 + 2.5 * column:.6f}\t{{y}}\t{wave:.6f}\t{count:.6f}\n"
        for column in range(N_COLUMNS)
        for wave, count in zip(waves, counts[column], strict=True)
    )
    with path.open("w", encoding="ascii") as file:
        file.write("#X\t\t#Y\t\t#Wave\t\t#Intensity\n")
        y = -200.0
        while file.tell() < megabytes * MB:
            file.write(row.replace("{y}", f"{y:.6f}"))
            y += 2.5


def peak_bytes(function: Callable[[], object]) -> int:
    """The most that one call has allocated at a time."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def text_maps(folder: Path, sizes: list[int]) -> None:
    rows = []
    for megabytes in sizes:
        write_renishaw(path := folder / "map.txt", megabytes)
        size, read = path.stat().st_size, partial(read_cube, path)
        ours = median_seconds(read, 5, budget=5)
        theirs = median_seconds(partial(pd.read_csv, path, sep="\t", header=None, skiprows=1), 5, 5)
        rows.append(
            [size / MB, ours, 1000 * ours * MB / size, ours / theirs, peak_bytes(read) / size]
        )
    print_table(
        "A Renishaw text map (targets: time 2 or less, memory 4 or less, ms per MB steady)",
        ["MB", "Seconds", "ms per MB", "Time / pandas.read_csv", "Memory / file"],
        rows,
    )


def write_absurd_files(folder: Path) -> list[Path]:
    texts = {
        "one line of 20 MB.csv": "1.5," * (5 * MB),
        "one line of 900,000 cells.csv": "0.123456," * 900_000,
        "20 MB of blank lines above a table.csv": "\n" * (20 * MB) + "1,2\n2,3\n",
        "one line of 90,000 cells.csv": "0.123456," * 90_000,
        "20 MB of words.txt": "no numbers here\n" * (20 * MB // 16),
        "20 MB blank header.hdr": "ENVI\n" + "\n" * (20 * MB),
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="ascii")
    with h5py.File(cubes := folder / "3,000 cubes.h5", "w") as file:
        for index in range(3000):
            file[f"scan {index}/cube"] = np.ones((8, 8, 30), "f4")
            file[f"scan {index}/wavelength"] = np.linspace(400, 700, 30)
    return [*(folder / name for name in texts), cubes]


def answer(read: Callable[[Path], object], path: Path) -> None:
    try:
        read(path)
    except InputError:
        return


def absurd_files(folder: Path) -> None:
    rows = [
        [
            path.name,
            *(seconds(partial(answer, read, path)) for read in (identify, read_cube, read_spectra)),
        ]
        for path in write_absurd_files(folder)
    ]
    title = "Seconds to an answer (target: under 3)"
    print_table(title, ["File", "identify", "read_cube", "read_spectra"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        text_maps(Path(scratch), [44] if "--quick" in sys.argv else [44, 440])
        absurd_files(Path(scratch))
