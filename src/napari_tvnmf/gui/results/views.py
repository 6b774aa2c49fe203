"""The extra layers by which to judge a result."""

from collections.abc import Callable
from typing import Any, NamedTuple

from napari_tvnmf.gui.layers import specs
from napari_tvnmf.gui.layers.placement import Placement
from napari_tvnmf.gui.layers.specs import LayerSpec
from napari_tvnmf.gui.results.history import Run
from napari_tvnmf.gui.tasks import in_one_step
from napari_tvnmf.model.presentation.repairs import FAULT_NAMES
from napari_tvnmf.model.steps import Steps

_FAULT_COLORS = {
    "spikes": "red",
    "stuck_pixels": "magenta",
    "saturated": "yellow",
    "stuck_elements": "lime",
    "stripes": "cyan",
}


class View(NamedTuple):
    label: str
    help: str
    make: Callable[[Run, Placement], Steps[LayerSpec]]
    exists: Callable[[Run], bool] = lambda _: True
    colorbar: bool = False


def _of_result(
    spec: Callable[[Placement, Any], LayerSpec],
) -> Callable[[Run, Placement], Steps[LayerSpec]]:
    return lambda run, placement: in_one_step(spec, placement, run.product.result)


def _removed(run: Run, placement: Placement) -> Steps[LayerSpec]:
    assert run.request is not None
    source, cube = run.request.source, run.request.cube
    return in_one_step(specs.removed, source, placement, cube, run.product.result)


def _faults(run: Run, placement: Placement) -> Steps[LayerSpec]:
    from napari_tvnmf.analysis.fault_map import FAULT_LABELS, fault_map_steps

    request = run.request
    assert request is not None
    found = yield from fault_map_steps(request.cube, request.settings, mask=request.mask())
    colors = [_FAULT_COLORS[kind] for kind in FAULT_LABELS]
    spec = specs.labels(placement, found, f"{request.cube.name} repairs", colors)
    # napari names the feature under the cursor in its status bar.
    spec.arguments["features"] = {
        "index": list(FAULT_LABELS.values()),
        "fault": [FAULT_NAMES[kind][0] for kind in FAULT_LABELS],
    }
    return spec


def _was_repaired(run: Run) -> bool:
    repaired = run.product.result.details.get("repaired") or {}
    return run.request is not None and any(repaired.values())


_FAULTS = View(
    "Repairs",
    "Where detector faults were repaired: "
    + ", ".join(f"{FAULT_NAMES[kind][1]} in {color}" for kind, color in _FAULT_COLORS.items())
    + ".",
    _faults,
    exists=_was_repaired,
)
DENOISE_VIEWS = {
    "removed": View(
        "What was removed",
        "The cube minus the denoised cube. It should look like noise: any shape that you can "
        "make out has been smoothed away.",
        _removed,
        exists=lambda run: run.request is not None,
    ),
    "faults": _FAULTS,
}
UNMIX_VIEWS = {
    "residual": View(
        "Residual",
        "The misfit in units of the noise. A good fit is even and near 1; "
        "a bright patch holds something that the materials miss.",
        _of_result(specs.residual),
        colorbar=True,
    ),
    "dominant": View(
        "Dominant material",
        "Each pixel in the colour of its largest material.",
        _of_result(specs.dominant),
    ),
    "brightness": View(
        "Brightness",
        "Each pixel's shading, thickness or concentration.",
        _of_result(specs.brightness),
    ),
    "faults": _FAULTS,
    "error": View(
        "Error of the maps",
        "The standard error of each pixel's least certain material, in the units of the maps. "
        "Inspect gives it for every material.",
        _of_result(specs.map_error),
        exists=lambda run: getattr(run.product.result, "abundance_error", None) is not None,
        colorbar=True,
    ),
}
