"""Where a cube's pixels lie, on the stage or on the Earth."""

from dataclasses import dataclass

from napari_tvnmf.model.errors import InputError


@dataclass(frozen=True)
class Georeference:
    """A map projection and the image's place in it.

    Parameters
    ----------
    transform
        (a, b, c, d, e, f), in the projection's units: the corner of the pixel at (row, column)
        lies at x = a·column + b·row + c, y = d·column + e·row + f.
    epsg
        The projection's EPSG code, if it has one.
    wkt
        The projection as well-known text, if it is stated.
    """

    transform: tuple[float, ...]
    epsg: int | None = None
    wkt: str | None = None


@dataclass(frozen=True)
class Geometry:
    """One entry per axis of (..., y, x); the band axis has none.

    Parameters
    ----------
    axes
        Names such as "t", "z", "y" and "x".
    scale
        The step between pixels, in `units`.
    origin
        The centre of the first pixel, in `units`.
    units
        Such as "µm" or "s". None means that the step is not known.
    georeference
        The image's place on a map, if it has one.
    """

    axes: tuple[str, ...]
    scale: tuple[float, ...]
    origin: tuple[float, ...]
    units: tuple[str | None, ...]
    georeference: Georeference | None = None

    def __post_init__(self) -> None:
        lengths = [len(part) for part in (self.axes, self.scale, self.origin, self.units)]
        if len(set(lengths)) > 1:
            raise InputError(
                f"axes, scale, origin and units have the lengths {lengths}. "
                "Give each of them one entry for every axis."
            )

    @classmethod
    def of_pixels(cls, n_axes: int) -> "Geometry":
        """Return the geometry of an array about which nothing is known.

        Parameters
        ----------
        n_axes
            The number of axes beside the bands: 2 for one image.

        Returns
        -------
        Geometry
            Steps of 1 from 0, without units. The last axes are named t, z, y and x.
        """
        named = ("t", "z", "y", "x")[max(4 - n_axes, 0) :]
        axes = (*(f"axis {index}" for index in range(n_axes - 4)), *named)
        return cls(axes, (1.0,) * n_axes, (0.0,) * n_axes, (None,) * n_axes)
