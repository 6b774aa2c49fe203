"""Total-variation denoising and NMF unmixing of hyperspectral cubes.

The names in `__all__` are the public interface. Every submodule is private.
"""

from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.geometry import Geometry
from napari_tvnmf.model.options import Weights
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.spectra import Spectra
from napari_tvnmf.model.version import __version__

__all__ = [
    "AmbiguousFileError",
    "Cube",
    "DenoiseResult",
    "Geometry",
    "InputError",
    "Spectra",
    "UnmixResult",
    "Weights",
    "__version__",
]
