"""What was done to a cube since it was measured."""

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

    `preparation` has one record for each call of `prepare`, the first one first.
    """

    original_noise: Array | None = None
    preparation: tuple[PreparationRecord, ...] = ()
