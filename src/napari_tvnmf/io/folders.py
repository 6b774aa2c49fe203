"""Finding the cubes in a folder, whether each is a file or a folder of channels."""

from pathlib import Path

from napari_tvnmf.io.files.atomic import is_result_folder
from napari_tvnmf.io.reading import CUBE_PATTERNS, open_cube
from napari_tvnmf.io.results.maps import is_saved_map
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.steps import Progress, Steps


def find_samples(folder: Path, n_bands: int) -> Steps[tuple[list[Path], list[Path]]]:
    """What opens with `n_bands` bands in and below `folder`, and the other files that might have.

    Our own results are passed over.
    """
    found: list[Path] = []
    others: list[Path] = []
    parts: set[Path] = set()
    entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    entries = [path for path in entries if not (is_result_folder(path) or is_saved_map(path))]
    files = [path for path in entries if any(map(Path(path.name.lower()).match, CUBE_PATTERNS))]
    for path in files:
        yield Progress(f"Looking in {folder.name}", 0)
        if path.resolve() not in parts:
            sources = _sources(path, n_bands)
            (others if sources is None else found).append(path)
            parts.update(source.resolve() for source in sources or ())
    if files and not found and _sources(folder, n_bands) is not None:
        found, others = [folder], []
    for path in entries:
        # A link could lead back up.
        if path.is_dir() and path not in files and not path.is_symlink():
            below = yield from find_samples(path, n_bands)
            found, others = found + below[0], others + below[1]
    return found, [path for path in others if path.resolve() not in parts]


def _sources(path: Path, n_bands: int) -> tuple[Path, ...] | None:
    try:
        cube = open_cube(path)
    except InputError:
        return None
    return cube.sources if cube.data.ndim > 2 and len(cube.good_bands) == n_bands else None
