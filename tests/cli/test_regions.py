"""Masks, labels and verdicts on the command line."""

import csv

import numpy as np
import pytest
import tifffile
from io_helpers import judged
from PIL import Image
from synthetic import mixture

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main, processing
from napari_tvnmf.io.formats.label_images import read_label_image
from napari_tvnmf.io.results.maps import read_maps
from napari_tvnmf.report.methods import methods_paragraph

CUBE = mixture((16, 20))[0]
LABELS = (np.arange(320).reshape(16, 20) // 110).astype("u1")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in "ab":
        tvnmf.save(tvnmf.Cube(CUBE), f"{name}.tif")
    return tmp_path


def run(line):
    return main(line.split())


def test_each_input_gets_its_own_mask_and_table(folder, capsys):
    tifffile.imwrite("a_cells.tif", LABELS)
    tifffile.imwrite("b_cells.tif", 5 * LABELS[None])
    command = "unmix *.tif -n 3 --mask {name}_cells.tif --labels {name}_cells.tif -o out"
    assert run(command) == 0
    result = tvnmf.read_result("out/b_unmixed.zarr")
    np.testing.assert_array_equal(np.isnan(result.residual), LABELS == 0)
    with (folder / "out/b_unmixed_regions.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == ["5", "10"]
    assert float(rows[1]["Material 2 mean"]) == pytest.approx(result.maps[LABELS == 2, 1].mean())

    tifffile.imwrite("a_cells.tif", 2 * LABELS)
    assert run(command) == 1
    assert "a_unmixed_regions.csv is there already" in capsys.readouterr().err
    (folder / "out/a_unmixed_regions.csv").unlink()
    assert run(command) == 0


def test_a_series_learns_only_within_the_mask():
    spoilt = CUBE.copy()
    spoilt[LABELS == 0] = 50 * np.arange(40)
    tvnmf.save(tvnmf.Cube(spoilt), "c.tif")
    np.save("mask.npy", LABELS)
    assert run("unmix c.tif -n 3 --shared --mask mask.npy -o out") == 0
    result = tvnmf.read_result("out/c_unmixed.zarr")
    assert result.endmembers.max() < 5
    assert "series of files" in methods_paragraph(result)


@pytest.mark.parametrize("flag", ["--mask", "--labels"])
def test_an_image_of_another_size_is_refused_before_the_run(folder, capsys, flag):
    np.save("small.npy", LABELS[:5])
    assert run(f"unmix a.tif {flag} small.npy -o out") == 1
    assert "(5, 20), but the image has shape (16, 20)" in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_what_could_not_be_exported_is_refused_before_the_run(folder, capsys):
    np.save("halves.npy", LABELS / 2)
    tvnmf.save(tvnmf.Cube(np.stack([CUBE] * 2)), "stack.tif")
    assert run("unmix a.tif --labels halves.npy -o out") == 1
    assert "The labels have fractions" in capsys.readouterr().err
    assert run("unmix stack.tif --export hdr -o out") == 1
    assert "ENVI holds one image" in capsys.readouterr().err
    assert not (folder / "out").exists()


def test_labels_are_read_as_other_programs_save_them():
    Image.fromarray(LABELS).convert("RGBA").save("grey.png")
    indexed = Image.fromarray(LABELS)
    indexed.putpalette([0, 0, 0, 255, 0, 0, 0, 255, 0])
    indexed.save("indexed.png")
    tvnmf.save(tvnmf.Cube(LABELS[..., None]), "classes.hdr")
    for name in ("grey.png", "indexed.png", "classes.hdr"):
        np.testing.assert_array_equal(read_label_image(name), LABELS)
    indexed.convert("RGB").save("coloured.tif")
    with pytest.raises(tvnmf.InputError, match="has colours"):
        read_label_image("coloured.tif")


def test_the_output_leads_with_the_verdicts(monkeypatch, capsys):
    def solved(*_, **__):
        yield from ()
        return judged(names=("a", "b", "c"))

    monkeypatch.setattr(processing, "unmix_steps", solved)
    assert run("unmix a.tif -o a.pdf --export dominant") == 0
    assert capsys.readouterr().out.splitlines() == [
        "a.tif: 3 materials: 1 solid, 1 doubtful, 1 given; residual 1.25 times the noise",
        "  a (50 %) is given. It was given.",
        "  b (25 %) is solid. It is found again.",
        "  c (25 %) is doubtful. It repeats another: merge them.",
        "  written to a.pdf, _dominant.tif, .png",
    ]
    assert read_maps("a_dominant.tif").kind == "dominant"
    assert run("info a_dominant.tif") == 0
    assert "dominant     a, b, c" in capsys.readouterr().out
    assert run("unmix a.tif -o quiet.zarr -q") == 0
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count(" is doubtful"), printed.err.count("solid")) == (
        "",
        1,
        0,
    )
