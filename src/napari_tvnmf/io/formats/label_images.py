"""Reading a mask or labels: one number for each pixel."""

from pathlib import Path

import numpy as np

from napari_tvnmf.io.files.failures import PathLike, reading
from napari_tvnmf.io.formats.envi import reader as envi
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import InputError


def read_label_image(path: PathLike) -> Array:
    """A TIFF, PNG, .npy or one-band ENVI image, as (..., y, x)."""
    with reading(path) as file:
        suffix = file.suffix.lower()
        if suffix == ".npy":
            return np.asarray(np.load(file, allow_pickle=False))
        if suffix in (".tif", ".tiff"):
            import tifffile

            with tifffile.TiffFile(file) as tiff:
                values, axes = tiff.series[0].asarray(), tiff.series[0].axes
            return _grey(np.moveaxis(values, axes.index("S"), -1), file) if "S" in axes else values
        if suffix in (".png", ".bmp", ".gif"):
            from PIL import Image

            # A picture with a palette gives its indices, which are the labels.
            with Image.open(file) as picture:
                values = np.asarray(picture)
            return values if values.ndim == 2 else _grey(values, file)
        if suffix in (".hdr", *envi.BINARY_SUFFIXES) and envi.find_header(file):
            return _grey(np.asarray(envi.read_cube(file, None, None).data), file)
        raise InputError(
            f"{file.name} cannot be read as a mask or labels. Save it as TIFF, PNG, .npy or ENVI."
        )


def _grey(channels: Array, path: Path) -> Array:
    """The one value of (..., channel), which is zero where a picture is transparent."""
    if channels.shape[-1] in (2, 4):
        channels = channels[..., :-1] * (channels[..., -1:] != 0)
    if channels.shape[-1] > 1 and (channels != channels[..., :1]).any():
        raise InputError(
            f"{path.name} has colours or several bands, where one number for each pixel is needed. "
            "Save the Labels layer or the mask itself, as a grey image."
        )
    return channels[..., 0]
