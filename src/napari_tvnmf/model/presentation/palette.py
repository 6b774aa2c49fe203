"""Default names and colours of endmembers."""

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


def default_color(index: int) -> str:
    """The colour of the endmember at `index`; they repeat after ten."""
    return _COLORS[index % len(_COLORS)]


def default_name(index: int) -> str:
    """The name of the endmember at `index`."""
    return f"Material {index + 1}"
