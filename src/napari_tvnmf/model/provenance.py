"""How a cube was measured, and what was done to it since."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.settings.preparation import PrepareSettings


@dataclass(frozen=True, eq=False)
class PreparationRecord:
    """One call of `prepare`. `on_spectra` puts known `Spectra` through the same steps."""

    settings: PrepareSettings
    on_spectra: Callable[[Any], Any]


@dataclass(frozen=True, eq=False)
class Provenance:
    """`original_noise` is each band's standard deviation before denoising; None if not denoised.

    `preparation` has one record for each call of `prepare`, the first one first. `modality` is
    the kind of data, if its file says so: one of the choices of `unmix`'s option of that name.
    """

    original_noise: Array | None = None
    preparation: tuple[PreparationRecord, ...] = ()
    modality: str | None = None


def steps_of(provenance: Provenance) -> list[set[str]]:
    """The keywords' names in each call of `prepare`."""
    return [set(record.settings.chosen()) for record in provenance.preparation]
