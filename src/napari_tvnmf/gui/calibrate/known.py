"""Putting a whole set of known spectra in the place of the widget's materials."""

from typing import Any

from napari_tvnmf.gui.run.widget import RunWidget
from napari_tvnmf.model.spectra import Spectra


def run_with(widget: RunWidget[Any], spectra: Spectra) -> None:
    """Lock `spectra`, which are on the cube's bands, set the options that they bring, and run."""
    widget.show_own_output()
    output = widget.output
    output.require_room(len(spectra))
    with output.one_change(with_next_run=True):
        output.remove([material.slot for material in output.materials])
        output.add(spectra, spectra.holding.colors)
    for name, value in spectra.holding.defaults.items():
        widget.controls.write(name, value)
    widget.run()
