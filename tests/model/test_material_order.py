import dask.array as da
import numpy as np
import pytest
from io_helpers import assert_same_result, judged
from synthetic import mixture

from napari_tvnmf import InputError, Spectra, unmix
from napari_tvnmf.analysis.unmixing.quality import verdicts
from napari_tvnmf.model.presentation.materials import given_indices, renamed, reordered


def test_everything_about_a_material_moves_with_it():
    result = judged()
    moved = reordered(judged(abundances=da.from_array(result.abundances, 2)), [2, 0, 1])
    assert isinstance(moved.abundances, da.Array)
    np.testing.assert_allclose(moved.reconstruct(), result.reconstruct(), rtol=1e-6)
    assert (moved.names[0], moved.verdicts[0]) == (result.names[2], "doubtful")
    np.testing.assert_array_equal(moved.endmember_range[:, 0], result.endmember_range[:, 2])
    np.testing.assert_array_equal(moved.abundance_error[..., 0], result.abundance_error[..., 2])
    assert moved.details["remedies"] == [{"action": "merge", "other": 2}, None, None]
    assert moved.details["choices"] == result.details["choices"]
    assert (moved.n_known, given_indices(moved)) == (0, [1])
    assert_same_result(reordered(moved, [1, 2, 0]), result)
    with pytest.raises(InputError, match="each of the 3"):
        reordered(result, [0, 0, 1])


def test_no_list_by_material_in_a_real_run_is_forgotten():
    result = unmix(mixture()[0], 3)
    details = {
        key: [0, 1, 2] if key not in ("choices", "remedies") else value
        for key, value in result.details.items()
        if isinstance(value, list | tuple) and len(value) == 3
    }
    moved = reordered(judged(details=details, n_known=0), [2, 0, 1]).details
    assert [key for key, value in moved.items() if value == [0, 1, 2]] == []


def test_sentences_follow_new_names():
    names = ("Material 1", "Material 2", "Material 12")
    result = judged(names=names, reasons=("Like Material 2.", "Like Material 1.", "Material 12"))
    assert renamed(result, ("Material 2", "clay", "x")).reasons == (
        "Like clay.",
        "Like Material 2.",
        "x",
    )


def test_a_real_runs_reasons_use_the_names_of_known_spectra(monkeypatch):
    cube, endmembers, _ = mixture((16, 20))
    monkeypatch.setattr(verdicts, "DISTINCT_ANGLE", np.pi)  # So that any surplus is merged.
    result = unmix(cube, 4, known=Spectra(endmembers, ["a", "b", "c"]))
    other = result.details["remedies"][3]["other"]
    assert f"° from {'abc'[other]}," in result.reasons[3]
