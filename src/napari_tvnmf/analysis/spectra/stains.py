"""Bright-field stains: their published absorbances, and the white of a picture."""

import numpy as np

from napari_tvnmf.analysis.spectra.regions import sample_pixels
from napari_tvnmf.model.arrays import Array, LazyArray
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.spectra import Holding, Spectra

# Red, green and blue, from Ruifrok and Johnston, Anal. Quant. Cytol. Histol. 23 (2001) 291.
_STAINS = {
    "Haematoxylin": ((0.65, 0.70, 0.29), "#5a78ff"),
    "Eosin": ((0.07, 0.99, 0.11), "#ff6fb5"),
    "DAB": ((0.27, 0.57, 0.78), "#d98a2b"),
}
PRESETS = {"H&E": ("Haematoxylin", "Eosin"), "H-DAB": ("Haematoxylin", "DAB")}


def stain_spectra(preset: str) -> Spectra:
    """The absorbances of one of the `PRESETS`, for an RGB picture that is in absorbance."""
    if preset not in PRESETS:
        raise InputError(
            f"known is {preset!r}, which is none of the stains {', '.join(PRESETS)}. "
            "For a file, pass what read_spectra or read_result gives."
        )
    values, colors = zip(*(_STAINS[name] for name in PRESETS[preset]), strict=True)
    spectra = Spectra(values, PRESETS[preset])
    defaults = {"n_endmembers": len(values), "maps": "amounts", "background": "off"}
    spectra.holding = Holding(defaults, is_final=True, preparation=[{"absorbance"}], colors=colors)
    return spectra


def white_of(picture: LazyArray) -> Array:
    """The colour of the bare slide: the mean of the brightest hundredth of the pixels."""
    pixels = np.nan_to_num(sample_pixels(picture).astype(float))
    levels = pixels.sum(axis=1)
    white: Array = pixels[levels >= np.quantile(levels, 0.99)].mean(axis=0)
    return white


def is_bright_field(picture: LazyArray) -> bool:
    """Whether an RGB picture is mostly light, with a white that is nearly neutral."""
    if picture.shape[-1] != 3:
        return False
    white, typical = (
        white_of(picture),
        np.nanmedian(sample_pixels(picture).sum(axis=1, dtype=float)),
    )
    return bool(white.min() > 0.8 * white.max() > 0 and typical > 0.4 * white.sum())
