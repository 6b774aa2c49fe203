"""The options of `prepare`, declared once like those in `options`."""

from dataclasses import dataclass
from typing import Any

from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.settings.declaration import Declared, declare

_REFERENCE = (
    'a file; or "auto" for Specim\'s file beside the capture. It holds one spectrum, lines as wide '
    "as the image (averaged column by column) or a whole frame. In Python it may also be a cube, "
    "an array, or a boolean mask of where it lies in the image."
)


@dataclass(frozen=True, kw_only=True)
class PrepareSettings(Declared):
    """The options of `prepare`, in the order in which its steps run."""

    dark: Any = declare(
        "Dark reference",
        "reference",
        None,
        f"What the detector reads without light, to subtract: a number; {_REFERENCE}",
    )
    white: Any = declare(
        "White reference",
        "reference",
        None,
        "What it reads from a white standard or the empty beam, to divide by. It is given like the "
        "dark one. Where it is at or below dark, the values become missing.",
    )
    absorbance: bool = declare(
        "Absorbance",
        "flag",
        False,
        "Turn transmittance, from 0 to 1 or in per cent, into absorbance: −log₁₀ T.",
    )
    register: bool = declare(
        "Register bands",
        "flag",
        False,
        "Undo the drift of the image from band to band, to a fraction of a pixel. At the image's "
        "edges, what a band did not see becomes missing.",
    )
    align: tuple[float, float] | None = declare(
        "Align on a peak",
        "range",
        None,
        "A range (low, high) around one peak, in the bands' unit. Each spectrum is shifted so that "
        "the peak lies where it does in most.",
    )
    bin_pixels: int = declare(
        "Bin pixels",
        "integer",
        1,
        "Add up squares of this many pixels a side, so that counts stay counts. After a white "
        "reference or absorbance they are averaged.",
        minimum=1,
    )
    bin_bands: int = declare(
        "Bin bands", "integer", 1, "Bin this many neighbouring bands, likewise.", minimum=1
    )
    baseline: str | None = declare(
        "Baseline",
        "choice",
        None,
        "The baseline to subtract: linear, smooth (fluorescence under Raman peaks, scatter in "
        "FTIR) or power-law (EELS).",
        choices=("linear", "smooth", "power-law"),
    )
    baseline_range: tuple[float, float] | None = declare(
        "Baseline range",
        "range",
        None,
        "The range (low, high) to fit the baseline in, in the bands' unit. Without it: all bands, "
        "or for a power law those before the first edge.",
    )
    baseline_stiffness: float | None = declare(
        "Stiffness",
        "number",
        None,
        "How little a smooth baseline bends: 1 is a straight line, and 0 follows all but narrow "
        "peaks. Raise it if broad bands are lost. Without it: the stiffest that fits between the "
        "peaks.",
        maximum=1,
        advanced=False,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline_range and not self.baseline:
            raise InputError("baseline_range is given, but no baseline. Choose its kind too.")
        if self.baseline_stiffness is not None and self.baseline != "smooth":
            raise InputError(
                "baseline_stiffness is given, but only a smooth baseline has one. "
                "Choose that kind, or leave the stiffness out."
            )

    def chosen(self) -> dict[str, Any]:
        """The options that are not at their defaults: the keywords that repeat these steps."""
        options = self.options()
        return {
            name: value
            for name, value in self.to_dict().items()
            if value is not None
            and (options[name].default is None or value != options[name].default)
        }

    def summary(self) -> dict[str, Any]:
        """`chosen` as plain data, in which a reference of more than one spectrum is only named."""
        chosen = self.chosen()
        for name, value in chosen.items():
            if shape := tuple(getattr(value, "shape", ())):
                chosen[name] = value.tolist() if len(shape) == 1 else f"array of shape {shape}"
        return chosen
