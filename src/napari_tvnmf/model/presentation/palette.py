"""Default names and colours of endmembers."""

import re
from collections.abc import Sequence

# Five of Okabe and Ito's colour-blind-safe set, then hues that are unlike those and show on black.
_COLORS = (
    "#e69f00",
    "#56b4e9",
    "#009e73",
    "#cc79a7",
    "#f0e442",
    "#f0282d",
    "#8250ff",
    "#dddddd",
    "#7ddc1f",
    "#96613d",
)
# Magenta stands for red, which many cannot tell from green. Autofluorescence stays in the back.
_LABEL_COLORS = {
    "autofluorescence": "#606060",
    "gfp|green|fitc|488": "#30d030",
    "cherry|rfp|tomato|scarlet|tritc|555|568|594": "#e040e0",
    "dapi|hoechst": "#4070ff",
}


def label_colors(names: Sequence[str]) -> tuple[str, ...]:
    """The colours that common fluorescent labels are shown in, each once, and defaults for others.

    >>> label_colors(["EGFP", "Alexa 488"])
    ('#30d030', '#e69f00')
    """
    colors: list[str] = []
    for name in names:
        usual = [color for words, color in _LABEL_COLORS.items() if re.search(words, name.lower())]
        colors.append(next((x for x in (*usual, *_COLORS) if x not in colors), _COLORS[0]))
    return tuple(colors)


def default_color(index: int) -> str:
    """The colour of the endmember at `index`; they repeat after ten."""
    return _COLORS[index % len(_COLORS)]


def default_name(index: int) -> str:
    """The name of the endmember at `index`."""
    return f"Material {index + 1}"
