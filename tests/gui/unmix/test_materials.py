"""The materials table, the ways to add to it, and the library."""

from types import SimpleNamespace

import numpy as np
import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import pair_spectra, rank_library, spectral_angles
from napari_tvnmf.analysis.spectra.regions import worst_fitted_region
from napari_tvnmf.gui.unmix.materials_tab import COLOR, LOCK, NAME, SHARE, SHOW


def angle(first, second):
    return spectral_angles(first[None], second[None]).item()


@pytest.fixture
def library_file(scene, tmp_path):
    """The true spectra, in µm and on other bands than the cube's."""
    centers = scene.cube.band_centers
    fine = np.linspace(centers[0], centers[-1], 2 * len(centers) - 1)
    values = [3 * np.interp(fine, centers, spectrum) for spectrum in scene.endmembers]
    names = [f"<b>mineral {index}" for index in range(6)]
    tvnmf.save(tvnmf.Spectra(values, names, fine / 1000, "µm"), tmp_path / "library.csv")
    return tmp_path / "library.csv"


def test_table_layers_and_plot_stay_in_step(user, layer):
    unmix = user.unmix(3)
    table, lines, maps = unmix.materials_tab.table, unmix.plot.lines, user.maps(unmix)
    assert table.item(0, SHARE).text() == f"{100 * unmix.output.result.shares[0]:.1f} %"

    table.item(0, NAME).setText("<b>tree")
    user.will_answer("choose_color", "#123456")
    table.cellClicked.emit(0, COLOR)
    user.tick(table.item(1, SHOW), False)
    assert maps[0].name == "<b>tree"
    assert "&lt;b&gt;tree" in table.item(0, NAME).toolTip()
    np.testing.assert_allclose(maps[0].colormap.colors[-1, :3] * 255, [0x12, 0x34, 0x56], atol=0.1)
    assert lines["material 0"].opts["pen"].color().name() == "#123456"
    assert not maps[1].visible and "material 1" not in lines

    maps[2].name, maps[2].colormap, maps[1].visible = "water", "magenta", True
    assert table.item(2, NAME).text() == "water"
    assert lines["material 2"].opts["pen"].color().name() == "#ff00ff"
    assert "material 1" in lines

    user.viewer.layers.remove(maps[2])
    assert "material 2" not in lines
    user.tick(table.item(2, SHOW))
    np.testing.assert_array_equal(user.viewer.layers["water"].data, maps[2].data)


def test_names_colours_and_locks_survive_a_rerun(user, layer):
    unmix = user.unmix(6)
    table = unmix.materials_tab.table
    for row in range(6):
        table.item(row, NAME).setText(f"rock {row}")
    # A locked material comes first in the next result, so the order changes.
    user.tick(table.item(4, LOCK))
    before = list(unmix.output.materials)
    user.press(unmix, "Run")
    result = unmix.output.result
    assert result.names[0] == "rock 4" and result.n_known == 1
    assert angle(result.endmembers[0], before[4].spectrum) < 1e-3
    for old in before:
        column = result.names.index(old.name)
        assert result.colors[column] == old.color
        assert angle(result.endmembers[column], old.spectrum) < 0.05
        np.testing.assert_array_equal(user.viewer.layers[old.name].data, result.maps[..., column])

    table.selectRow(result.names.index("rock 1"))
    user.press(unmix, "Remove")
    assert "rock 1" not in user.viewer.layers and unmix.n_endmembers.value == 5
    user.press(unmix, "Run")
    assert len(user.viewer.layers) == 1 + 5


def test_a_pixel_and_a_region_are_added(user, layer, cube):
    unmix = user.widget("Unmix")
    user.choose(unmix, "Add", "From a pixel")
    user.point_at(layer, 0, 12, 13)
    event = SimpleNamespace(pos=np.array([5, 5]), type="mouse_release")
    list(user.viewer.mouse_drag_callbacks[-1](user.viewer, event))
    user.wait()
    labels = np.zeros((48, 44), int)
    labels[10:14, 33:37] = 3
    user.viewer.add_labels(labels, name="drawn", scale=(2, 0.5), units="µm")
    user.choose(unmix, "Add", "From the regions of", "drawn")

    pixel, region = unmix.output.materials
    assert (pixel.name, region.name) == ("Pixel 12, 13", "Label 3")
    np.testing.assert_array_equal(pixel.spectrum, cube.data[12, 13])
    np.testing.assert_allclose(region.spectrum, cube.data[labels == 3].mean(axis=0), atol=1e-6)
    user.unmix(6)
    assert angle(unmix.output.result.endmembers[1], region.spectrum) < 1e-3


def test_the_worst_fitted_region_gives_the_missing_material(user, layer, scene, library_file):
    unmix = user.widget("Unmix")
    user.will_pick(library_file)
    user.choose(unmix, "Add", "From a spectra file")
    np.testing.assert_allclose(unmix.output.known().values, 3 * scene.endmembers, rtol=1e-4)
    unmix.materials_tab.table.selectRow(5)
    user.press(unmix, "Remove")
    user.unmix(5)
    user.choose(unmix, "Add", "From the worst-fitted")
    added = unmix.output.materials[-1].spectrum
    assert spectral_angles(added[None], scene.endmembers).argmin() == 5
    assert unmix.n_endmembers.value == 6
    assert unmix.output.materials[-1].name == "Material 6"


def test_control_images_are_added(user, layer, scene, tmp_path):
    amounts = np.zeros((16, 16, 1))
    amounts[4:12, 4:12, 0] = np.linspace(50, 150, 8)
    paths = [tmp_path / f"dye {index}.hdr" for index in range(2)]
    for path, spectrum in zip(paths, scene.endmembers, strict=False):
        tvnmf.save(tvnmf.Cube(amounts * spectrum, scene.cube.band_centers, "nm"), path)
    unmix = user.widget("Unmix")
    user.will_pick(*paths)
    user.choose(unmix, "Add", "From control images")
    known = unmix.output.known()
    assert known.names == ["dye 0", "dye 1"]
    assert np.diag(spectral_angles(known.values, scene.endmembers)).max() < 1e-3


def test_the_library_names_a_material(user, layer, scene, library_file):
    unmix = user.unmix(6)
    tab = unmix.library_tab
    unmix.tabs.open(tab)
    user.will_pick(library_file)
    user.press(unmix, "Load…")
    tab.material.setCurrentIndex(2)
    user.wait()

    spectrum = unmix.output.materials[2].spectrum
    angles = spectral_angles(spectrum[None], scene.endmembers)[0]
    names = [tab.table.item(row, 0).text() for row in range(6)]
    assert names == [f"<b>mineral {index}" for index in np.argsort(angles)]
    assert tab.table.item(0, 1).text() == f"{np.degrees(angles.min()):.1f}°"
    np.testing.assert_allclose(unmix.plot.lines["match"].yData, spectrum, atol=0.05)
    user.press(unmix, "Use this name")
    assert user.maps(unmix)[2].name == names[0]


def test_a_sliver_of_overlap_is_not_a_match():
    library = np.array([[2, np.nan, np.nan, np.nan], [2, 4, 6, 9], [4, 3, 2, 1], [0, 0, 0, 0]])
    matches = rank_library(np.array([1.0, 2, 3, 4]), library)
    assert [match.row for match in matches] == [1, 2]
    assert matches[1].angle == pytest.approx(np.arccos(20 / 30))


def test_a_new_material_is_paired_with_nothing():
    new = np.array([[0, 0, 1.0], [1, 0.1, 0]])
    assert pair_spectra(new, np.eye(3)[:2], max_angle=0.4) == {1: 0}


def test_the_worst_region_is_a_patch_rather_than_a_hot_pixel():
    residual = np.ones((30, 30))
    residual[2, 2], residual[20:24, 10:13], residual[19, :] = 12, 5, np.nan
    region = worst_fitted_region(residual)
    chosen = np.zeros((30, 30), bool)
    chosen[region.window] = region.inside
    np.testing.assert_array_equal(chosen, residual == 5)
