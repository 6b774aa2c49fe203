"""Agilent's FTIR images, one tile or a mosaic, through agilent-format."""

import re
from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.limits import check_memory
from napari_tvnmf.io.formats.containers.variables import Container
from napari_tvnmf.io.formats.signals import Signal, container_of
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.errors import InputError

MOSAIC_SUFFIXES = (".dmt", ".dms", ".dmd")
_TILE = re.compile(r"_(\d{4})_(\d{4})$")


def is_tile(path: Path) -> bool:
    """Whether a .dat or .bsp file has the other half of a single tile beside it."""
    return path.suffix.lower() in (".dat", ".bsp") and {".dat", ".bsp"} <= {
        other.suffix.lower() for other in _family(path)
    }


def open_container(path: Path) -> Container:
    """The image that the file is a part of."""
    import agilent_format

    is_mosaic = path.suffix.lower() in MOSAIC_SUFFIXES
    endings = (".dmt", ".dmd") if is_mosaic else (".dat", ".bsp")
    main, rest = ([f for f in _family(path) if f.suffix.lower() == ending] for ending in endings)
    if not (main and rest):
        raise InputError(
            f"{path.name} is a part of an Agilent image, which needs its {' and '.join(endings)} "
            "files in the same folder."
        )
    if is_mosaic:
        places = [list(map(int, match.groups())) for f in rest if (match := _TILE.search(f.stem))]
        expected = int(np.prod(np.max(places, axis=0) + 1))
        if len(places) != expected or len({file.stat().st_size for file in rest}) > 1:
            raise InputError(
                f"Some tiles of {path.name} are missing or truncated: its mosaic has {expected} "
                ".dmd files of one size. Copy the whole folder again."
            )
    check_memory(path, 2 * sum(file.stat().st_size for file in (*main, *rest)))
    image = (agilent_format.agilentMosaic if is_mosaic else agilent_format.agilentImage)(main[0])
    step = image.info.get("FPA Pixel Size", 0) * image.info.get("PixelAggregationSize", 1)
    axes = [Axis(name, "µm", step=step) for name in "yx"]
    axes.append(Axis("", "1/cm", np.array(image.wavenumbers)))
    signal = Signal(
        path.stem, image.data, axes=axes, band=2, sources=main + rest, modality="absorbance"
    )
    return container_of(path, [signal])


def _family(path: Path) -> list[Path]:
    """The files of one measurement. Agilent writes some of their names in lower case."""

    def base(file: Path) -> str:
        return (_TILE.sub("", file.stem) if file.suffix.lower() == ".dmd" else file.stem).casefold()

    return sorted(other for other in path.parent.iterdir() if base(other) == base(path))
