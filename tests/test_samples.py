import numpy as np
import pytest

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.samples import (
    eds_scene,
    fluorescence_scene,
    paper_scene,
    raman_scene,
    shapes_scene,
)


@pytest.mark.parametrize("make", [paper_scene, shapes_scene])
def test_a_scene_is_its_truth_plus_noise(make):
    scene = make(noise=0.07)
    mixed = scene.brightness[..., None] * (scene.abundances @ scene.endmembers)
    np.testing.assert_allclose(scene.clean, mixed, atol=1e-6)
    np.testing.assert_allclose(scene.abundances.sum(-1), 1)
    assert scene.abundances.min() >= 0
    assert 0 < scene.endmembers.min() < scene.endmembers.max() < 1
    assert np.std(scene.cube.data - scene.clean) == pytest.approx(0.07, rel=0.01)
    assert scene.cube.band_centers[[0, -1]].tolist() == [400, 2500]


def test_the_paper_scene_has_sixteen_regions_and_follows_its_seed():
    scene = paper_scene()
    assert scene.cube.data.shape == (36, 36, 224)
    assert len(np.unique(scene.abundances.reshape(-1, 5), axis=0)) == 16
    np.testing.assert_array_equal(scene.cube.data, paper_scene().cube.data)
    assert not np.array_equal(scene.abundances, paper_scene(seed=1).abundances)


def test_the_paper_scene_draws_from_a_library():
    library = np.random.default_rng(0).random((9, 30))
    scene = paper_scene(library=library)
    assert scene.cube.data.shape == (36, 36, 30)
    assert (scene.endmembers[:, None] == library).all(-1).any(0).sum() == 5
    with pytest.raises(InputError, match="at least 5"):
        paper_scene(library=library[:4])


def test_every_mineral_of_the_shapes_scene_is_pure_somewhere():
    scene = shapes_scene(size=48, n_bands=20)
    np.testing.assert_allclose(scene.abundances.max((0, 1)), 1)
    assert np.ptp(scene.brightness) == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("make", [fluorescence_scene, raman_scene, eds_scene])
def test_a_raw_scene_is_counts_about_its_truth(make):
    scene = make(48)
    mixed = scene.brightness[..., None] * (scene.abundances @ scene.endmembers)
    np.testing.assert_allclose(scene.clean, mixed, rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(scene.abundances.sum(-1), 1)
    assert scene.cube.data.dtype == np.uint16
    expected = scene.clean + scene.baseline
    np.testing.assert_allclose(scene.cube.data.mean(-1).mean(), expected.mean(), rtol=0.01)
    assert not np.array_equal(scene.cube.data, make(48, seed=1).cube.data)


def test_the_raman_scene_has_rays_and_the_eds_scene_is_sparse():
    tablet = raman_scene(24)
    assert (tablet.cube.data - tablet.clean - tablet.baseline > 700).any(axis=-1).sum() >= 5
    rock = eds_scene(24).cube
    assert np.mean(rock.data == 0) > 0.8
    assert rock.band_centers[rock.data.sum(axis=(0, 1)).argmax()] == pytest.approx(1.74)
