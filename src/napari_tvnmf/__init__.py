"""Total-variation denoising and NMF unmixing of hyperspectral cubes.

The names in `__all__` are the public interface. Every submodule is private.
"""

from napari_tvnmf.analysis.spectra.region_table import region_table
from napari_tvnmf.api import denoise, prepare, unmix
from napari_tvnmf.io.reading import read_cube, read_spectra
from napari_tvnmf.io.results.zarr_result import read_result
from napari_tvnmf.io.saving import save
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.geometry import Geometry, Georeference
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.version import __version__

__all__ = [
    "AmbiguousFileError",
    "Cube",
    "DenoiseResult",
    "Geometry",
    "Georeference",
    "InputError",
    "Spectra",
    "UnmixResult",
    "__version__",
    "denoise",
    "prepare",
    "read_cube",
    "read_result",
    "read_spectra",
    "region_table",
    "save",
    "unmix",
]
