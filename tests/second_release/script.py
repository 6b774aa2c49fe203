"""A user's program for version 0.2, with every public name, keyword and flag that it added.

It passes on that release, so change nothing here to suit a later one. It writes where it is run.
"""

import csv
import dataclasses
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import napari_tvnmf as tvnmf

RECORD = "settings details iterations objective_history converged warnings version noise"
RECORD += " band_centers band_unit good_bands geometry name sources"
UNMIXING = "endmembers abundances brightness residual variance_explained shares dark_background"
UNMIXING += " suggested_count count_curve names colors n_known"
UNMIXING += " background verdicts reasons endmember_range abundance_error"

centers = np.linspace(500, 890, 40)
pure = np.exp(-(((centers - np.array([[620], [780]])) / 25) ** 2))
ramp = np.linspace(-0.5, 1.5, 24).clip(0, 1)[:, None] * np.ones((20, 24, 1))
clean = ramp * pure[0] + (1 - ramp) * pure[1]
clean[:4] = 0
data = (clean + np.random.default_rng(0).normal(0.2, 0.01, clean.shape)).astype("f4")
data[10, 10, 20] = 50
geometry = tvnmf.Geometry(("y", "x"), (0.5, 0.5), (0, 0), ("µm", "µm"))
cube = tvnmf.Cube(data, centers, "nm", geometry=geometry, name="scene")
labels = np.zeros((20, 24), int)
labels[4:, :5], labels[4:, -5:] = 1, 2

idle = {"absorbance": False, "baseline": None, "baseline_range": None, "align": None}
flat = tvnmf.prepare(data=cube, dark=0.2, white=np.full(40, 2.2), **idle)
assert isinstance(flat, tvnmf.Cube) and np.allclose(flat.data, (data - 0.2) / 2, atol=1e-5)
assert np.allclose(tvnmf.prepare(10**-clean, absorbance=True).data, clean, atol=1e-5)
binned = tvnmf.prepare(cube, bin_pixels=2, bin_bands=4)
assert (binned.data.shape, binned.geometry.scale) == ((10, 12, 10), (1, 1))
assert np.isclose(binned.data.sum(), data.sum())
for baseline in ("linear", "smooth"):
    peaks = tvnmf.prepare(cube, baseline=baseline).data
    assert np.median(np.abs(peaks - clean)) < 0.02
edges = tvnmf.Cube(data + 5 * (centers / 500) ** -3, centers, "eV")
assert tvnmf.prepare(edges, baseline="power-law", baseline_range=(500, 560)).data[:4].mean() < 0.3
assert tvnmf.prepare(cube, align=(560, 680)).data.shape == data.shape

assert tvnmf.denoise(cube, repair=True).data[10, 10, 20] < 1
assert tvnmf.denoise(cube, repair=False).data[10, 10, 20] > 25

result = tvnmf.unmix(cube, 2, background="on", maps="amounts", separation=0.5, repair=True)
assert np.allclose(result.background, 0.2, atol=0.02) and result.maps[:4].max() < 0.1
assert np.allclose(result.maps, result.abundances * result.brightness[..., None], atol=1e-5)
assert np.median(np.abs(result.reconstruct() - clean - 0.2)) < 0.01
assert result.verdicts == ("solid", "solid") and len(result.reasons) == 2
low, high = result.endmember_range
assert (low <= high).all() and result.abundance_error.shape == (20, 24, 2)
assert result.details["repaired"]["spikes"] == 1
again = tvnmf.unmix(cube, **result.settings)
assert np.allclose(again.maps, result.maps, atol=1e-3)
known = tvnmf.Spectra(pure, ["red", "infrared"], centers, "nm")
plain = tvnmf.unmix(flat, 2, known=known, background="off", maps="fractions", mask=labels > 0)
assert plain.background is None and plain.verdicts == ("given", "given")
assert plain.details["preparation"][0]["dark"] == 0.2

table = tvnmf.region_table(result=plain, labels=labels)
assert table["label"].tolist() == table["index"].tolist() == [1, 2]
assert table["pixels"].tolist() == table["fitted pixels"].tolist() == [80, 80]
assert (table["area"].tolist(), table["unit"][0]) == ([20, 20], "µm²")
assert np.allclose(table["red mean"], [0, 1], atol=0.03)
assert table["red std"].max() < 0.03 and table["red error"].max() < 0.03

result = tvnmf.UnmixResult(**{key: getattr(result, key) for key in f"{RECORD} {UNMIXING}".split()})
result = dataclasses.replace(result, names=("soil", "clay"))
for ending in ("zarr", "pdf", "csv"):
    tvnmf.save(result, f"result.{ending}")
assert np.array_equal(tvnmf.read_result("result.zarr").endmember_range, result.endmember_range)
assert len(tvnmf.read_spectra("result.csv")) == 3
tvnmf.save(cube, "scene.hdr")
tvnmf.save(known, "known.csv")
np.save("scene_labels.npy", labels)


def run(line):
    (command,) = entry_points(group="console_scripts", name="tvnmf")
    try:
        return command.load()(line.split())
    except SystemExit as stop:
        return stop.code


Path("settings.json").write_text(
    '{"format": "napari-tvnmf settings", "format_version": 2, "kind": "unmix", '
    '"preparation": [{"dark": 0.2}], "settings": {"n_endmembers": 2, "background": "off"}}'
)
STEPS = "--dark 0 --white 100 --absorbance --bin-pixels 1 --bin-bands 2 --align 560 680"
STEPS += " --baseline linear --baseline-range 500 890 --mask scene_labels.npy --no-repair"
for line in (
    f"denoise scene.hdr {STEPS} -o out --export pdf",
    f"unmix scene.hdr {STEPS} -n 2 --background off --maps fractions -o steps.zarr",
    "denoise scene.hdr --no-absorbance --repair -o clean.zarr",
    "unmix scene.hdr --settings settings.json --known known.csv --no-absorbance --repair -o out"
    " --maps amounts --separation 1 --labels {name}_labels.npy"
    + "".join(f" --export {part}" for part in ("pdf", "residual", "dominant", "composite")),
):
    assert run(line) == 0, line
for ending in (".pdf", "_residual.tif", "_dominant.tif", "_composite.tif"):
    assert Path(f"out/scene_unmixed{ending}").exists(), ending
assert Path("out/scene_denoised.pdf").exists()
with Path("out/scene_unmixed_regions.csv").open(encoding="utf-8-sig") as file:
    assert [round(float(row["red mean"])) for row in csv.DictReader(file)] == [0, 1]
