"""A user's program for version 0.1, with every public name, keyword and flag that it had.

It passes on that release, so change nothing here to suit a later one. It writes where it is run.
"""

import dataclasses
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import napari_tvnmf as tvnmf

RECORD = "settings details iterations objective_history converged warnings version noise"
RECORD += " band_centers band_unit good_bands geometry name sources"
UNMIXING = "endmembers abundances brightness residual variance_explained shares dark_background"
UNMIXING += " suggested_count count_curve names colors n_known"

ramp = np.linspace(-0.5, 1.5, 20).clip(0, 1)[:, None] * np.ones((16, 20, 1))
centers = np.linspace(400, 620, 12)
pure = np.stack([np.linspace(1, 3, 12), 2 + np.cos(np.arange(12))])
clean = ramp * pure[0] + (1 - ramp) * pure[1]
data = (clean + np.random.default_rng(0).normal(0, 0.02, clean.shape)).astype("f4")

place = tvnmf.Georeference(transform=(30, 0, 5000, 0, -30, 9000), epsg=32633, wkt=None)
geometry = tvnmf.Geometry(
    axes=("y", "x"), scale=(30, 30), origin=(0, 0), units=("m", "m"), georeference=place
)
assert tvnmf.Geometry.of_pixels(n_axes=2).axes == ("y", "x")
cube = tvnmf.Cube(
    data=data,
    band_centers=centers,
    band_unit="nm",
    good_bands=np.ones(12, bool),
    geometry=geometry,
    name="scene",
    sources=(),
)
known = tvnmf.Spectra(
    values=pure[:1], names=["first"], band_centers=centers, band_unit="nm", sources=()
)
assert (len(known), known.values.shape, isinstance(tvnmf.__version__, str)) == (1, (1, 12), True)
mask = np.ones((16, 20), bool)
mask[0] = False
shared = {
    "strength": 1.0,
    "solver": "auto",
    "mask": mask,
    "spectral_axis": -1,
    "noise": "auto",
    "exclude_bands": [(395, 405)],
    "rho": None,
    "max_iterations": 5000,
    "memory_limit": 1,
}

denoised = tvnmf.denoise(data=cube, weights=None, isotropic=False, tol=1e-3, method="tv", **shared)
assert isinstance(denoised, tvnmf.DenoiseResult) and denoised.cube().band_unit == "nm"
assert np.std((denoised.data - clean)[1:, :, 1:]) < 0.015
for solver in ("auto", "admm", "admm-accelerated"):
    exact = tvnmf.denoise(data, (0.02, 0.01), solver=solver, isotropic=solver == "auto", rho=1.0)
    assert exact.duality_gap <= 1e-3
    paper = tvnmf.unmix(data, 2, weights=(0.1, 0.01), solver=solver, max_iterations=20)
    assert paper.abundances.shape == (16, 20, 2)
for method in ("median", "wiener"):
    assert tvnmf.denoise(data.T, method=method, spectral_axis=0).data.shape == data.T.shape

own = {"weights": None, "seed": 1, "method": "tv-nmf", "brightness": "auto", "tol": 1e-4}
result = tvnmf.unmix(data=cube, n_endmembers=2, known=known, **own, **shared)
assert (result.names[0], result.n_known) == ("first", 1)
assert np.allclose(result.abundances[1:].sum(axis=-1), 1, atol=1e-4)
assert np.isnan(result.maps[0]).all()
assert np.abs(result.reconstruct() - clean)[1:, :, 1:].mean() < 0.03
again = tvnmf.unmix(cube, known=known, mask=mask, **result.settings)
assert np.allclose(again.abundances, result.abundances, atol=1e-3, equal_nan=True)
for noise, brightness in (("gaussian", "on"), ("poisson", "off")):
    assert len(tvnmf.unmix(denoised, 2, noise=noise, brightness=brightness).names) == 2
for method in ("lee-seung", "spa"):
    # These were accepted with a comparator, though it has no use for them.
    idle = {"strength": 2, "solver": "admm", "brightness": "on", "rho": 1.0, "weights": (1, 1)}
    assert len(tvnmf.unmix(data, 2, method=method, max_iterations=20, **idle).names) == 2

result = tvnmf.UnmixResult(**{key: getattr(result, key) for key in f"{RECORD} {UNMIXING}".split()})
tvnmf.DenoiseResult(**{k: getattr(denoised, k) for k in f"{RECORD} data duality_gap".split()})
result = dataclasses.replace(result, names=("soil", "clay"))
for ending in ("zarr", "hdr", "tif", "tiff", "ome.tif", "csv", "sli", "svg", "png"):
    tvnmf.save(item=result, path=f"result.{ending}", overwrite=False)
for ending in ("zarr", "hdr", "tif"):
    tvnmf.save(denoised, Path(f"denoised.{ending}"))
    found = tvnmf.read_cube(path=f"denoised.{ending}", variable=None, spectral_axis=None)
    assert np.array_equal(found.data, denoised.data) and found.geometry.georeference.epsg == 32633
tvnmf.save(cube, "scene.hdr")
tvnmf.save(known, "known.csv")
tvnmf.save(known, "known.csv", overwrite=True)
assert tvnmf.read_result(path="result.zarr").names == ("soil", "clay")
assert tvnmf.read_spectra(path="result.csv", variable=None).names == ["soil", "clay"]
assert np.array_equal(tvnmf.read_cube("result.tif").data, result.maps, equal_nan=True)

np.savez("two.npz", before=data, after=data)
try:
    tvnmf.read_cube("two.npz")
    raise AssertionError("two cubes in one file are ambiguous")
except tvnmf.AmbiguousFileError as error:
    assert isinstance(error, tvnmf.InputError) and isinstance(error, ValueError)
    assert set(error.candidates) == {"before", "after"}


def run(line):
    (command,) = entry_points(group="console_scripts", name="tvnmf")
    try:
        return command.load()(line.split())
    except SystemExit as stop:
        return stop.code


Path("settings.json").write_text(
    '{"format": "napari-tvnmf settings", "format_version": 1, "kind": "unmix", '
    '"settings": {"n_endmembers": 2}}'
)
SHARED = "--strength 1 --noise gaussian --solver admm --rho 1 --max-iterations 500 --tol 1e-3"
SHARED += " --memory-limit 1 --exclude-bands 0 0 --exclude-bands 395 405 --overwrite"
TWO = "two.npz --variable after --spectral-axis 2"
for line in (
    "--version",
    "demo --help",
    f"info {TWO}",
    "info scene.hdr result.zarr known.csv",
    f"denoise {TWO} {SHARED} --method tv --weights 0.02 0 --isotropic --output a.hdr --quiet",
    "denoise scene.hdr --no-isotropic -o out --export hdr --export tif -q",
    f"unmix {TWO} {SHARED} -n 2 --method tv-nmf --weights 0.1 0 --brightness off --seed 2 -o b.csv",
    "unmix scene.hdr --n-endmembers 2 --known known.csv --settings settings.json -o out"
    + "".join(f" --export {ending}" for ending in ("hdr", "tif", "csv", "sli", "svg")),
    "unmix scene.hdr denoised.hdr -n 2 --shared -o series",
):
    assert run(line) == 0, line
for ending in ("zarr", "png", "hdr", "img", "tif", "csv", "sli", "sli.hdr", "svg"):
    assert Path(f"out/scene_unmixed.{ending}").exists(), ending
assert Path("series/shared_endmembers.json").exists()
assert run("denoise absent.hdr --scheduler") == run("unmix") == 2
assert run("denoise absent.hdr -o out") == 1
