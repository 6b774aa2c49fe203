"""The public surface, which later releases are bound to."""

import inspect
import re
import subprocess
import sys

import pytest

import napari_tvnmf as tvnmf
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings


def test_public_names():
    assert set(tvnmf.__all__) == {
        *("read_cube", "read_spectra", "read_result", "save", "prepare", "denoise", "unmix"),
        *("Cube", "Spectra", "Geometry", "Georeference", "DenoiseResult", "UnmixResult"),
        *("InputError", "AmbiguousFileError", "__version__", "region_table"),
        *("control_spectra", "unmix_series"),
    }
    assert all(getattr(tvnmf, name).__doc__ for name in tvnmf.__all__)


@pytest.mark.parametrize("name", [name for name in tvnmf.__all__ if name[0].islower()])
def test_a_function_documents_its_parameters_and_what_it_returns(name):
    function = getattr(tvnmf, name)
    text, signature = inspect.getdoc(function), inspect.signature(function)
    section = text.partition("Parameters\n----------\n")[2].partition("\n\n")[0]
    entries = " ".join(line for line in section.splitlines() if not line.startswith(" "))
    assert set(re.findall(r"\w+", entries)) == set(signature.parameters)
    assert text.count("Returns\n-------\n") == (signature.return_annotation is not None)


@pytest.mark.parametrize(
    ("function", "settings"), [(tvnmf.denoise, DenoiseSettings), (tvnmf.unmix, UnmixSettings)]
)
def test_every_option_is_a_documented_keyword_with_its_declared_default(function, settings):
    parameters = inspect.signature(function).parameters
    assert set(parameters) - {"data", "mask", "known"} == set(settings.options())
    for name, option in settings.options().items():
        assert parameters[name].default == option.default
        assert option.help in " ".join(function.__doc__.split())
    assert all(item.kind is item.KEYWORD_ONLY for item in list(parameters.values())[2:])


def test_every_step_of_prepare_is_a_documented_keyword():
    parameters = inspect.signature(tvnmf.prepare).parameters
    assert set(parameters) - {"data"} == set(PrepareSettings.options())
    for name, option in PrepareSettings.options().items():
        assert parameters[name].default == option.default
        assert option.help in " ".join(tvnmf.prepare.__doc__.split())


def test_given_weights_warn_of_the_drift():
    assert "drift" in UnmixSettings.options()["weights"].help


def test_importing_loads_nothing_heavy():
    code = "import sys, napari_tvnmf; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"napari", "qtpy", "numba", "dask", "zarr", "h5py", "matplotlib", "scipy"}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tvnmf.Cube([[[1, 2]]], [400]), r"band_centers has shape \(1,\)"),
        (lambda: tvnmf.Cube([[[1, 2]]], geometry=tvnmf.Geometry.of_pixels(3)), "3 axes"),
        (lambda: tvnmf.Geometry(("y", "x"), (1,), (0, 0), (None, None)), "one entry"),
        (lambda: tvnmf.Spectra([[1, 2]], ["a", "b"]), "2 names for 1"),
    ],
)
def test_parts_that_do_not_match_are_refused(build, message):
    with pytest.raises(tvnmf.InputError, match=message):
        build()
