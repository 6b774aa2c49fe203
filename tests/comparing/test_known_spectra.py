"""Known means unchanged: amounts keep one scale, whatever the image and the normalisation."""

import numpy as np
import pytest
from synthetic import counted, field, mixture, noisy, paired, peaks, rms, stains

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.known import joined
from napari_tvnmf.analysis.spectra.stains import is_bright_field, stain_spectra, white_of
from napari_tvnmf.cli import main

DYES = peaks([5, 11, 18])
SPARSE, DENSE = 60 * stains(), 20 * np.exp(field(np.random.default_rng(0), (48, 48), 3, 3) / 2)
CHANGES = [1, 0.1, 8, np.array([4, 1, 1])]


def series(amounts, offset):
    """Cubes after each of the changes, and each dye's true mean counts in them."""
    scenes = [amounts * change for change in CHANGES]
    cubes = [counted(scene @ DYES, seed) + offset for seed, scene in enumerate(scenes)]
    return cubes, np.array([scene.mean(axis=(0, 1)) for scene in scenes]) * DYES.sum(axis=1)


def mean_signal(results):
    return np.array([result.signal.mean(axis=(0, 1)) for result in results])


def choices(result):
    return " ".join(result.details["choices"])


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("amounts", [SPARSE, DENSE], ids=["sparse", "dense"])
def test_every_route_reads_the_true_counts(amounts, offset):
    cubes, true = series(amounts, offset)
    by_library = [tvnmf.unmix(cube, 3, known=DYES) for cube in cubes]
    applied = [tvnmf.unmix(cube, known=by_library[0]) for cube in cubes]
    for results in (by_library, applied, tvnmf.unmix_series(cubes, known=DYES)):
        np.testing.assert_allclose(mean_signal(results), true, rtol=0.04)
        for result, counts in zip(results, true, strict=True):
            np.testing.assert_array_equal(result.endmembers, DYES)
            table = tvnmf.region_table(result, np.ones((48, 48), int))
            assert table["Material 1 mean"] == pytest.approx(counts[0] / DYES[0].sum(), rel=0.04)
            assert table["Material 1 signal"] == pytest.approx(counts[0], rel=0.04)
            assert table["Material 1 total"] == pytest.approx(counts[0] * 48**2, rel=0.04)
    assert table["signal unit"].tolist() == ["counts"]


def test_spectra_that_were_learnt_keep_their_scale_too():
    cubes, true = series(SPARSE, 0)
    first = tvnmf.unmix(cubes[0], 3)
    for results in ([tvnmf.unmix(x, known=first) for x in cubes], tvnmf.unmix_series(cubes, 3)):
        order = paired(results[0].endmembers, DYES)[0]
        np.testing.assert_allclose(mean_signal(results)[:, order], true, rtol=0.08)
        for result in results:
            np.testing.assert_array_equal(result.endmembers, results[0].endmembers)


def test_a_result_whose_amounts_summed_to_one_still_measures_a_brighter_image():
    cube = mixture()[0]
    first = tvnmf.unmix(cube, 3, brightness="off")
    same, brighter = (tvnmf.unmix(light * cube, known=first) for light in (1, 1.5))
    assert rms(same.abundances - first.abundances) < 1e-4
    np.testing.assert_allclose(mean_signal([brighter]), 1.5 * mean_signal([first]), rtol=0.02)


def test_a_result_gets_other_materials_only_by_the_count():
    first = tvnmf.unmix(counted(SPARSE[..., :2] @ DYES[:2]), 2, known=DYES[:2])
    cube = counted(8 * SPARSE @ DYES)
    held, more = (tvnmf.unmix(cube, count, known=first) for count in (None, 3))
    assert len(held.names) == 2 and "do not explain" in " ".join(held.warnings)
    np.testing.assert_array_equal(more.endmembers[:2], DYES[:2])
    np.testing.assert_allclose(more.maps[..., :2].mean(), 8 * SPARSE[..., :2].mean(), rtol=0.08)


@pytest.mark.parametrize("factors", [[1, 3, 0.5], [1, 2000, 2000]])
def test_the_normalisation_changes_neither_signal_nor_shares(factors):
    cube = counted(SPARSE @ DYES)
    plain, scaled = (tvnmf.unmix(cube, 3, known=DYES * np.c_[x]) for x in ([1, 1, 1], factors))
    np.testing.assert_allclose(scaled.signal, plain.signal, atol=0.01 * plain.signal.max())
    np.testing.assert_allclose(scaled.shares, plain.shares, atol=1e-3)
    assert scaled.maps.mean(axis=(0, 1)).max() < 0.7 * scaled.maps.sum(axis=-1).mean()
    assert ("other units" in choices(scaled)) == (max(factors) > 100)


def test_an_even_matrix_is_a_material_and_no_background():
    amounts = np.dstack(
        [np.full((48, 48), 40), np.pad(SPARSE[12:36, 12:36, 1:], ((12,), (12,), (0,)))]
    )
    result = tvnmf.unmix(counted(amounts @ DYES), 3, known=peaks([5.2, 11, 18]))
    assert result.maps[..., 0].mean() == pytest.approx(40, rel=0.05)


@pytest.mark.parametrize("level", [0, 1e-6])
@pytest.mark.parametrize("n_known", [4, 3])
def test_shade(level, n_known):
    _, minerals, fractions = mixture(count=4)
    spectra = np.vstack([np.full(40, level), minerals[1:]])
    result = tvnmf.unmix(noisy(fractions @ spectra, 0.005), 4, known=spectra[:n_known])
    np.testing.assert_allclose(result.endmembers[:n_known], spectra[:n_known], atol=1e-9)
    assert rms(result.abundances - fractions) < 0.03


@pytest.mark.parametrize("end", [10, 6])
def test_a_short_spectrum_is_continued_if_it_fades_and_named_if_not(end):
    short = DYES.copy()
    short[0, end + 1 :] = np.nan
    result = tvnmf.unmix(counted(SPARSE @ DYES), 3, known=tvnmf.Spectra(short, "abc"))
    if end == 6:
        assert "17 of 24 bands" in result.warnings[0] and "there: a." in result.warnings[0]
    else:
        assert result.good_bands.all() and "a had faded" in choices(result)
        np.testing.assert_allclose(
            result.maps.mean(axis=(0, 1)), SPARSE.mean(axis=(0, 1)), rtol=0.05
        )


@pytest.mark.parametrize("white", [255, 1])
@pytest.mark.parametrize("as_preset", [True, False])
def test_stain_vectors_are_not_taken_for_raw_counts(white, as_preset):
    vectors, amounts = stain_spectra("H-DAB").values, stains(count=2) / 2
    picture = white * noisy(10 ** -(amounts @ vectors), 0.002)
    assert is_bright_field(picture) and not is_bright_field(SPARSE)
    np.testing.assert_allclose(white_of(picture), white, rtol=0.01)
    absorbance = tvnmf.prepare(picture, white=white, absorbance=True)
    result = tvnmf.unmix(absorbance, 2, known="H-DAB" if as_preset else vectors, maps="amounts")
    np.testing.assert_array_equal(result.endmembers, vectors)
    assert rms(result.maps - amounts) < 0.01
    assert result.details["signal_unit"] == "absorbance"
    assert "not. Prepare it alike" in tvnmf.unmix(picture, known=result).warnings[0]


def test_sets_of_spectra_on_other_bands_are_joined():
    fine, coarse = (
        tvnmf.Spectra([1, 2, 3], "a", [400, 450, 500], "nm"),
        tvnmf.Spectra([4, 8], "b", [0.4, 0.6], "µm"),
    )
    both = joined([fine, coarse])
    np.testing.assert_allclose(both.band_centers, [400, 450, 500, 600])
    np.testing.assert_allclose(both.values, [[1, 2, 3, np.nan], [4, 5, 6, 8]])
    with pytest.raises(tvnmf.InputError, match="2 or 3 bands"):
        joined([fine, tvnmf.Spectra([1, 2])])


def test_the_command_takes_several_known_files_and_applies_a_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cubes, true = series(SPARSE, 100)
    np.save("a", cubes[0]), np.save("b", cubes[2])
    tvnmf.save(tvnmf.Spectra(DYES[:2], ["DAPI", "GFP"]), "two.csv")
    tvnmf.save(tvnmf.Spectra(DYES[2], ["Cy5"]), "one.csv")
    assert (
        main(["unmix", "a.npy", "--known", "two.csv", "--known", "one.csv", "-q", "-o", "a.zarr"])
        == 0
    )
    assert (
        main(["unmix", "b.npy", "--known", "a.zarr", "--export", "signal", "-q", "-o", "b.zarr"])
        == 0
    )
    first, second = map(tvnmf.read_result, ("a.zarr", "b.zarr"))
    assert first.names == second.names == ("DAPI", "GFP", "Cy5")
    np.testing.assert_array_equal(second.signal, tvnmf.unmix(cubes[2], known=first).signal)
    saved = tvnmf.read_cube("b_signal.tif")
    np.testing.assert_allclose(saved.data.mean(axis=(0, 1)), true[2], rtol=0.02)
    assert "GFP (counts)".encode("utf-16-le") in (tmp_path / "b_signal.tif").read_bytes()


@pytest.mark.parametrize(
    ("cubes", "options", "message"),
    [
        ([], {}, "is empty"),
        ([SPARSE, SPARSE[..., :2]], {}, "Cube 2 .* has other bands"),
        ([SPARSE], {"mask": [None, None]}, "2 masks for 1"),
        ([SPARSE], {"method": "spa"}, "automatic mode"),
        ([SPARSE], {"known": "H&M"}, "none of the stains"),
    ],
)
def test_a_bad_series_is_refused(cubes, options, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.unmix_series(cubes, **options)


def test_a_spectrum_that_is_a_little_off_does_not_erase_a_spot_beside_it():
    amounts = np.zeros((48, 48, 3))
    amounts[8:40, 8:24, 0], amounts[22:26, 26:30, 1] = 3000, 30
    result = tvnmf.unmix(counted(amounts @ DYES), 3, known=peaks([5.3, 11, 18]))
    assert result.maps[22:26, 26:30, 1].mean() == pytest.approx(30, rel=0.15)


def test_a_slide_whose_glass_is_saturated_reads_no_stain_there():
    amounts = stains(count=2) / 2
    light = noisy(258 * 10 ** -(amounts @ stain_spectra("H&E").values), 2)
    picture = light.clip(0, 255).round().astype(np.uint8)
    absorbance = tvnmf.prepare(picture, white=white_of(picture), absorbance=True)
    assert np.abs(tvnmf.unmix(absorbance, known="H&E").maps - amounts).mean() < 0.01
