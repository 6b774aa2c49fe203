import numpy as np
import pytest

import napari_tvnmf as tvnmf

CUBE = np.random.default_rng(0).random((4, 5, 6))


@pytest.mark.parametrize("call", [tvnmf.denoise, tvnmf.unmix])
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((4, 5)), {}, r"shape \(4, 5\).*at least 3 dimensions"),
        (np.ones(5), {}, "at least 3 dimensions"),
        (3.0, {}, "holds no spectra"),
        (np.ones((0, 4, 5)), {}, "holds no spectra"),
        ("scene.hdr", {}, "Pass read_cube"),
        (CUBE * 1j, {}, "real numbers"),
        (CUBE * np.nan, {}, "Every value is NaN"),
        (CUBE * np.nan, {"weights": (1, 1)}, "Every value is NaN"),
        (CUBE, {"weights": (-1, 0)}, r"non-negative numbers, not \(-1, 0\)"),
        (CUBE, {"weights": (np.nan, 0)}, "finite"),
        (CUBE, {"weights": 0.1}, "a pair"),
        (CUBE, {"strength": -1}, "strength must be a number of at least 0"),
        (CUBE, {"solver": "fast"}, "one of 'auto', 'admm'"),
        (CUBE, {"spectral_axis": 3}, "only the axes 0 to 2"),
        (tvnmf.Cube(CUBE), {"spectral_axis": 0}, "its last axis"),
        (CUBE, {"mask": np.ones((5, 4))}, r"mask has shape \(5, 4\)"),
        (CUBE, {"mask": np.zeros((4, 5))}, "selects no pixel"),
        (CUBE, {"exclude_bands": [(0, 5)]}, "Every band"),
        (CUBE, {"exclude_bands": (0, 5)}, r"\(low, high\) pairs"),
    ],
)
def test_both_calls(call, data, options, message):
    with pytest.raises(tvnmf.InputError, match=message):
        call(data, **options)


@pytest.mark.parametrize(
    ("data", "count", "options", "message"),
    [
        (CUBE, 7, {}, "only 6 usable bands"),
        (CUBE[:1, :2], 3, {}, "only 2 usable pixels"),
        (CUBE, 3, {"mask": np.arange(20).reshape(4, 5) < 2}, "only 2 usable pixels"),
        (CUBE, 0, {}, "at least 1"),
        (CUBE, 2.5, {}, "whole number"),
        (CUBE * 0, 2, {}, "no positive value"),
        (CUBE, 2, {"known": np.ones((3, 6))}, "3 known spectra but only 2"),
        (CUBE, 2, {"known": np.ones((6, 1))}, r"shape \(6, 1\)"),
        (CUBE, 2, {"known": np.zeros(6)}, "no positive value in the bands"),
        (CUBE, 2, {"known": np.ones(6), "method": "lee-seung"}, "cannot hold known"),
        (CUBE, 2, {"weights": (1, 1), "brightness": "on"}, "no pixel brightness"),
        (
            np.ones((99, 99, 99)),
            2,
            {"weights": (1, 1), "memory_limit": 0.001},
            "whole cube in memory",
        ),
    ],
)
def test_unmix(data, count, options, message):
    with pytest.raises(tvnmf.InputError, match=message):
        tvnmf.unmix(data, count, **options)
