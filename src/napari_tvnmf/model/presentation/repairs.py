"""The kinds of detector fault, and the words for what was repaired."""

from collections.abc import Mapping

FAULT_NAMES = {
    "stripes": ("stripe in one band", "stripes in single bands"),
    "stuck_elements": ("hot or dead detector element", "hot or dead detector elements"),
    "saturated": ("saturated value", "saturated values"),
    "stuck_pixels": ("hot or dead pixel", "hot or dead pixels"),
    "spikes": ("cosmic ray or impulse", "cosmic rays or impulses"),
}
"""The keys of `details["repaired"]`, with the names of one such fault and of several."""


def repair_sentence(repaired: Mapping[str, int] | None) -> str:
    """`details["repaired"]` in words; empty if no repair was asked for.

    >>> repair_sentence({"spikes": 1200, "stuck_pixels": 1})
    'Repaired 1,200 cosmic rays or impulses and 1 hot or dead pixel.'
    >>> repair_sentence({})
    'No detector faults were found.'
    """
    if repaired is None:
        return ""
    parts = [
        f"{count:,} {names[count != 1]}"
        for kind, names in reversed(FAULT_NAMES.items())
        if (count := repaired.get(kind))
    ]
    if not parts:
        return "No detector faults were found."
    return f"Repaired {' and '.join(filter(None, (', '.join(parts[:-1]), parts[-1])))}."
