"""An option that a method has no use for is named in a warning."""

import pytest
from synthetic import mixture

import napari_tvnmf as tvnmf

CUBE = mixture((12, 12), n_bands=12)[0]


def ignored(**options):
    warnings = tvnmf.unmix(CUBE, 3, max_iterations=5, **options).warnings
    return " ".join(warning for warning in warnings if "no effect" in warning)


@pytest.mark.parametrize("method", ["lee-seung", "spa"])
@pytest.mark.parametrize(
    "option", [{"strength": 2}, {"separation": 0}, {"background": "on"}, {"rho": 3.0}]
)
def test_comparators(method, option):
    warning = ignored(method=method, **option)
    assert method in warning
    assert next(iter(option)) in warning


def test_given_weights_and_the_automatic_mode():
    assert "separation" in ignored(weights=(0.1, 0.1), separation=1)
    assert "rho" in ignored(rho=3.0)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "lee-seung"},
        {"method": "spa"},
        {"weights": (0.1, 0.1), "rho": 3.0},
        {"strength": 2, "separation": 1, "background": "on"},
    ],
)
def test_options_that_count_draw_no_warning(options):
    assert not ignored(**options)
