"""Small files and results for the tests of reading and writing."""

import dataclasses

import numpy as np

from napari_tvnmf import DenoiseResult, Geometry, UnmixResult
from napari_tvnmf.model.geometry import Georeference
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings

ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
AWKWARD_NAMES = ("=A1", "a}b, {c", "<b> & $x$ é")
STAGE = Geometry(("y", "x"), (0.25, 0.5), (10.0, -3.0), ("µm", "µm"))


def on_map(transform=(30.0, 0.0, 365055.0, 0.0, -30.0, 5809965.0), epsg=32633, wkt=None):
    place = Georeference(transform, epsg, wkt)
    return Geometry(("y", "x"), (30.0, 30.0), (0.0, 0.0), ("m", "m"), place)


def ramp(shape=(5, 7, 12), dtype="f4"):
    """Values that tell every position from its neighbours, in any type."""
    return ((np.arange(np.prod(shape)) * 7) % 251).reshape(shape).astype(dtype)


def write_envi(
    folder, data, interleave="bsq", *, order=0, offset=0, extra="", names=("a.hdr", "a.img")
):
    """An ENVI pair written without the package's help."""
    code = next(code for code, name in ENVI_TYPES.items() if np.dtype(name) == data.dtype)
    axes = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave.lower()]
    stored = data.transpose(axes).astype(data.dtype.newbyteorder("<>"[order]))
    (folder / names[1]).write_bytes(b"\xff" * offset + stored.tobytes())
    rows, columns, bands = data.shape
    (folder / names[0]).write_text(
        f"ENVI\nsamples = {columns}\nlines = {rows}\nbands = {bands}\nheader offset = {offset}\n"
        f"data type = {code}\ninterleave = {interleave}\nbyte order = {order}\n{extra}\n",
        encoding="utf-8",
    )
    return folder / names[0]


def _record(n_bands, geometry):
    return {
        "details": {"rank": 3, "score": float("inf"), "steps": [1.5, None, "two"]},
        "iterations": 3,
        "objective_history": np.array([9.0, 4.0, 3.5]),
        "converged": True,
        "warnings": ("A plain sentence.",),
        "version": "0.1.0",
        "noise": np.linspace(0.01, 0.02, n_bands),
        "band_centers": 400 + 12.5 * np.arange(n_bands),
        "band_unit": "nm",
        "good_bands": np.arange(n_bands) != 4,
        "geometry": geometry,
        "name": "scène",
    }


def unmixing(shape=(5, 7), geometry=STAGE, **changes):
    amounts = ramp((*shape, 3)) + 1
    abundances = amounts / amounts.sum(-1, keepdims=True)
    abundances[(0,) * len(shape)] = np.nan
    settings = UnmixSettings(n_endmembers=3, weights=(0.5, 0.25), exclude_bands=[(445, 455)])
    result = UnmixResult(
        **_record(12, geometry),
        settings=settings.to_dict(),
        endmembers=ramp((3, 12), "f8") / 256,
        abundances=abundances,
        brightness=1 + ramp(shape) / 256,
        residual=ramp(shape) / 128,
        variance_explained=0.875,
        shares=np.array([0.5, 0.25, 0.25]),
        dark_background=False,
        suggested_count=3,
        count_curve=np.array([40.0, 9.0, 3.0, 0.5]),
        names=AWKWARD_NAMES,
        colors=("#e69f00", "#56b4e9", "#009e73"),
        n_known=1,
    )
    return dataclasses.replace(result, **changes)


def denoising(shape=(5, 7), geometry=STAGE, spectral_axis=-1):
    return DenoiseResult(
        **_record(12, geometry),
        settings=DenoiseSettings(spectral_axis=spectral_axis).to_dict(),
        data=np.moveaxis(ramp((*shape, 12)), -1, spectral_axis),
        duality_gap=None,
    )


def assert_same_result(found, expected):
    assert type(found) is type(expected)
    for field in dataclasses.fields(expected):
        value, wanted = getattr(found, field.name), getattr(expected, field.name)
        if hasattr(wanted, "shape"):
            np.testing.assert_array_equal(np.asarray(value), np.asarray(wanted), strict=True)
        elif field.name != "sources":
            assert value == wanted, field.name


def contents(folder):
    """Every file under a folder, hidden ones too, with its bytes."""
    return {
        path.relative_to(folder): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def judged(shape=(5, 7), geometry=STAGE, **changes):
    """An unmixing with everything that the automatic mode adds."""
    plain = unmixing(shape, geometry)
    added = {
        "settings": UnmixSettings(n_endmembers=3, noise="poisson", brightness="on").to_dict(),
        "details": {
            "residual": 1.25,
            "spatial_weights": [0.1, 0.2, 0.3],
            "choices": ["One.", "Two.", "Three."],
            "remedies": [None, None, {"action": "merge", "other": 1}],
        },
        "background": np.full(12, 0.125),
        "verdicts": ("given", "solid", "doubtful"),
        "reasons": ("It was given.", "It is found again.", "It repeats another: merge them."),
        "endmember_range": np.stack([0.9 * plain.endmembers, 1.1 * plain.endmembers]),
        "abundance_error": plain.abundances / 8,
        "mask": ~np.isnan(plain.abundances[..., 0]),
    }
    return dataclasses.replace(plain, **added | changes)
