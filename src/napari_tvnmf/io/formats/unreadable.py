"""Formats that we know but cannot read, and what to export in their place."""

from pathlib import Path

from napari_tvnmf.model.errors import InputError

_MAP_AS_TEXT = "the map as text, with its coordinates"
_OME = "it as OME-TIFF, with its own software or with Fiji's Bio-Formats"
# By ending: what the file is, and what to export.
_BY_SUFFIX = {
    **dict.fromkeys(
        (".l6m", ".l6v", ".ngc"), ("a Horiba LabSpec map", f"{_MAP_AS_TEXT}, or as XML")
    ),
    **dict.fromkeys((".l6s", ".ngs"), ("a Horiba LabSpec spectrum", "it as text or SPC")),
    ".fsm": ("a PerkinElmer Spotlight image", f"it as ENVI, or {_MAP_AS_TEXT}"),
    ".sp": ("a PerkinElmer spectrum", "it as JCAMP-DX or CSV"),
    ".map": ("a Thermo OMNIC map", f"it as ENVI, or {_MAP_AS_TEXT}"),
    ".mapx": ("a Thermo OMNIC map", f"it as ENVI or HDF5, or {_MAP_AS_TEXT}"),
    **dict.fromkeys(
        (".spa", ".spg", ".srs"), ("a Thermo OMNIC file", "it as JCAMP-DX, SPC or CSV")
    ),
    **dict.fromkeys((".seq", ".drd"), ("an Agilent interferogram", "the transformed .dat or .dmt")),
    ".wxd": ("an early Renishaw WiRE file", "it as .wdf or text"),
    **dict.fromkeys((".jws", ".jwa"), ("a JASCO file", "it as JCAMP-DX or text")),
    ".spe": ("a Princeton Instruments file", "it as TIFF, SPC or CSV"),
    ".sif": ("an Andor file", "it as TIFF or text"),
    ".asd": ("an ASD field spectrum", "it as text, with ViewSpec"),
    **dict.fromkeys((".oip", ".oipx"), ("an Oxford AZtec project", "the map as RAW with its .rpl")),
    **dict.fromkeys((".oir", ".oib", ".oif", ".vsi"), ("an Evident (Olympus) image", _OME)),
    **dict.fromkeys((".zvi", ".lei", ".xlef", ".sld"), ("a microscope's project", _OME)),
    **dict.fromkeys((".im3",), ("an Akoya (Nuance) cube", _OME)),
    ".ims": ("an Imaris file from before version 5.5", _OME),
    ".cu3": ("a Cubert measurement", "it as ENVI or TIFF"),
    **dict.fromkeys((".imzml", ".ibd"), ("a mass spectrometry image", "its peak images as TIFF")),
    **dict.fromkeys((".xls", ".xlsb", ".ods"), ("a spreadsheet", "it as .xlsx or CSV")),
    **dict.fromkeys((".opj", ".opju"), ("an Origin project", "the worksheet as CSV")),
    **dict.fromkeys((".rds", ".rda", ".rdata"), ("an R object", "it as CSV, with x and y columns")),
    **dict.fromkeys((".zip", ".gz", ".7z", ".rar", ".tar"), ("an archive", "the files in it")),
}
# The ones that hold cubes, which napari should offer to us so that their user is told what to do.
CUBE_SUFFIXES = (".l6m", ".ngc", ".fsm", ".map", ".mapx")


def refusal(path: Path) -> InputError | None:
    """The error for a file of such a format; None for any other."""
    if (known := _BY_SUFFIX.get(path.suffix.lower())) is None:
        return None
    return InputError(f"{path.name} is {known[0]}, which is not read. Export {known[1]}.")
