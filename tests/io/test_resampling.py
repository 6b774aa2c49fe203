import numpy as np
import pint
import pytest

from napari_tvnmf import InputError, Spectra
from napari_tvnmf.analysis.spectra.resampling import resample
from napari_tvnmf.model import units

LINE = Spectra([[6, 4, np.nan, 5, 8]], ["line"], [0.6, 0.4, 0.7, 0.5, 0.8], "µm")


@pytest.mark.parametrize(
    ("centers", "unit"),
    [
        ([750, 400, 450, 900], "Nanometers"),
        ([750, 400, 450, 900], None),
        (1e7 / np.array([750, 400, 450, 900]), "cm-1"),
    ],
)
def test_units_are_converted_and_nothing_is_extrapolated(centers, unit):
    found = resample(LINE, centers, unit)
    np.testing.assert_allclose(found.values, [[7.5, 4, 4.5, np.nan]], rtol=1e-4)
    assert found.names == ["line"]


def test_the_same_bands_keep_their_values():
    spectra = Spectra([[1, 2, 3]], None, np.float32([0.4, 0.5, 0.5]), "µm")
    assert resample(spectra, [400, 500, 500], "nm").values.tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("spectra", "unit", "message"),
    [
        (LINE, "nm", r"0\.4 to 0\.8 µm .* 1000 to 2000 nm.* do not overlap"),
        (LINE, "m/z", "cannot be converted"),
        (Spectra([1, 2, 3]), "nm", "3 bands and no band centres"),
    ],
)
def test_refusals(spectra, unit, message):
    with pytest.raises(InputError, match=message):
        resample(spectra, [1000, 2000], unit)


def test_conversions_agree_with_pint():
    registry = pint.UnitRegistry()
    names = ["Å", "nm", "µm", "mm", "1/cm", "meV", "eV", "keV", "GHz", "THz"]
    for source in names:
        for target in names:
            expected = registry.Quantity(2.5, source).to(target, "spectroscopy").magnitude
            assert units.convert(2.5, source, target) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("Micrometers", "µm"),
        ("μm", "µm"),
        ("µm", "µm"),
        ("rel. 1/cm", "1/cm"),
        ("cm⁻¹", "1/cm"),
        ("Wavenumber", "1/cm"),
        ("Energy loss (eV)", "eV"),
        ("Unknown", None),
        ("m/z", "m/z"),
    ],
)
def test_spellings(text, unit):
    assert units.normalize_unit(text) == unit
