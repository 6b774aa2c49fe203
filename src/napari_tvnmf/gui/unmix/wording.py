"""A result in a sentence or two, for the status line."""

from collections import Counter
from collections.abc import Sequence

from napari_tvnmf.gui.unmix.materials import Material, UnmixRun
from napari_tvnmf.model.presentation.materials import signal_unit
from napari_tvnmf.model.results import UnmixResult, shows_signal

_VERDICTS = ("solid", "given", "ambiguous", "doubtful")


def summary(result: UnmixResult) -> str:
    """The verdicts, and the residual against the noise."""
    count, tally = len(result.endmembers), Counter(result.verdicts or ())
    found = "One material" if count == 1 else f"{count} materials"
    if len(tally) == 1:
        found += f", {'' if count == 1 else 'both ' if count == 2 else 'all '}{next(iter(tally))}"
    elif tally:
        found += ": " + ", ".join(f"{tally[word]} {word}" for word in _VERDICTS if tally[word])
    if shows_signal(result):
        found += f". The maps are in {signal_unit(result)}"
    residual = result.details.get("residual")
    if residual is None:
        return f"{found}."
    return f"{found}. Unexplained: {_times(residual)} × the noise."


def repairs(result: UnmixResult) -> str:
    count = sum((result.details.get("repaired") or {}).values())
    return f"Repaired {count:,} detector fault{'s' * (count != 1)}." if count else ""


def change(before: UnmixRun | None, after: UnmixRun, held: Sequence[Material] = ()) -> str:
    """What another number of materials has added or taken away."""
    if held:
        return f"Locked {listed(held)} so that {'it stays' if len(held) == 1 else 'they stay'}."
    if before is None or len(before.parts) == len(after.parts):
        return ""
    old, new = ({item.name: item for item in run.parts} for run in (before, after))
    # A number is given out again when its material is no longer found.
    changed = [m for name, m in new.items() if old.get(name, m).identity is not m.identity]
    kinds = {
        "New": [item for name, item in new.items() if name not in old],
        "Gone": [item for name, item in old.items() if name not in new],
        "Changed": changed,
    }
    residual = before.original.details.get("residual")
    was = [] if residual is None else [f"It was {_times(residual)} ×."]
    changes = [f"{word}: {listed(items)}." for word, items in kinds.items() if items]
    return " ".join(was + changes)


def _times(residual: float) -> str:
    return f"{residual:.2f}" if residual < 10 else f"{residual:,.0f}"


def listed(materials: Sequence[Material]) -> str:
    if len(materials) > 2:
        return f"{len(materials)} materials"
    return " and ".join(material.name for material in materials)
