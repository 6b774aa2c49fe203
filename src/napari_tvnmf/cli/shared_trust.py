"""What the fit of a whole series found out about its endmembers, for each file's result."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_tvnmf.analysis.spectra.known import on_bands_of
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.presentation.materials import renamed
from napari_tvnmf.model.presentation.palette import default_name
from napari_tvnmf.model.results import UnmixResult
from napari_tvnmf.model.spectra import Spectra


@dataclass(frozen=True)
class SharedTrust:
    """One entry per material. The reasons call other materials by their default names."""

    verdicts: tuple[str, ...]
    reasons: tuple[str, ...]
    remedies: tuple[dict[str, Any] | None, ...]
    limits: tuple[Spectra, ...]

    @classmethod
    def of(cls, record: Any, shared: Spectra) -> "SharedTrust | None":
        """None if the record is missing, as in version 0.1, or no longer fits the spectra."""
        try:
            lists = [tuple(record[key]) for key in ("verdicts", "reasons", "remedies")]
            ends = np.array(record["endmember_range"], float)
        except (KeyError, TypeError, ValueError):
            return None
        if ends.shape != (2, *shared.values.shape) or {*map(len, lists)} != {len(shared)}:
            return None
        limits = tuple(Spectra(end, None, shared.band_centers, shared.band_unit) for end in ends)
        return cls(lists[0], lists[1], lists[2], limits)

    def given_to(self, result: UnmixResult, cube: Cube) -> UnmixResult:
        """`result`, for which the spectra were only held, with the verdicts on learning them."""
        low, high = (on_bands_of(cube, limit).values for limit in self.limits)
        unnamed = tuple(map(default_name, range(len(self.reasons))))
        reasons = renamed(
            replace(result, names=unnamed, reasons=self.reasons), result.names
        ).reasons
        return replace(
            result,
            verdicts=self.verdicts,
            reasons=reasons,
            endmember_range=np.array(
                [np.fmin(low, result.endmembers), np.fmax(high, result.endmembers)]
            ),
            details=result.details | {"remedies": list(self.remedies)},
        )
