"""Default names and colours of endmembers."""

# Okabe and Ito's colour-blind-safe set without black, then three of Paul Tol's muted set.
_COLORS = (
    "#e69f00",
    "#56b4e9",
    "#009e73",
    "#cc79a7",
    "#f0e442",
    "#0072b2",
    "#d55e00",
    "#aa4499",
    "#44aa99",
    "#999933",
)


def default_color(index: int) -> str:
    """The colour of the endmember at `index`; they repeat after ten."""
    return _COLORS[index % len(_COLORS)]


def default_name(index: int) -> str:
    """The name of the endmember at `index`."""
    return f"Material {index + 1}"
