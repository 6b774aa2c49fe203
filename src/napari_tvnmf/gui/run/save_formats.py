"""The entries of the Save menu."""

from typing import NamedTuple

from napari_tvnmf.model.results import Result, UnmixResult


class SaveFormat(NamedTuple):
    """`word` is added to the file's name. `part` is one of `io.saving.PARTS`."""

    label: str
    word: str
    suffix: str
    part: str | None = None


_REPORT = SaveFormat("Report (PDF)", "report", ".pdf")
_FIJI = SaveFormat("Maps for Fiji (TIFF)", "maps", ".tif", "fiji")
_GIS = SaveFormat("Maps as TIFF, for GIS", "maps", ".tif", "gis")


def formats_for(result: Result) -> list[list[SaveFormat]]:
    """In groups. The maps start with the form that suits them."""
    if not isinstance(result, UnmixResult):
        return [
            [
                SaveFormat("Cube and settings (Zarr)", "denoised", ".zarr"),
                _REPORT,
                SaveFormat("Cube as TIFF", "denoised", ".tif"),
                SaveFormat("Cube as ENVI", "denoised", ".hdr"),
            ]
        ]
    return [
        [SaveFormat("Everything, to open again (Zarr)", "unmixed", ".zarr"), _REPORT],
        [
            *((_GIS, _FIJI) if result.geometry.georeference else (_FIJI, _GIS)),
            SaveFormat("Maps as ENVI", "maps", ".hdr"),
        ],
        [
            SaveFormat("Composite picture (PNG)", "composite", ".png", "composite"),
            SaveFormat("Dominant material (TIFF)", "dominant", ".tif", "dominant"),
            SaveFormat("Residual (TIFF)", "residual", ".tif", "residual"),
        ],
        [
            SaveFormat("Spectra as CSV", "spectra", ".csv"),
            SaveFormat("Spectra as ENVI library", "spectra", ".sli"),
            SaveFormat("Plot as SVG", "spectra", ".svg"),
            SaveFormat("Plot as PNG", "spectra", ".png"),
        ],
    ]
