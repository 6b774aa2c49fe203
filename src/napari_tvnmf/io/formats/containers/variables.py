"""The named arrays in a container (MATLAB, HDF5, NumPy or Zarr), and finding them by name."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from napari_tvnmf.io.arrays.decoding import ANY_VALUE, decoded, unsigned
from napari_tvnmf.io.arrays.stored import StoredArray
from napari_tvnmf.io.arrays.window import whole_window
from napari_tvnmf.io.files.limits import LAZY_BYTES, check_memory
from napari_tvnmf.io.metadata.attributes import as_numbers, as_text
from napari_tvnmf.io.metadata.band_names import counts_up
from napari_tvnmf.io.metadata.layout import Axis
from napari_tvnmf.model.arrays import Array
from napari_tvnmf.model.errors import AmbiguousFileError, InputError
from napari_tvnmf.model.units import unit_in_label

BAND_CENTERS = (
    r"(?!.*(fwhm|width|good|unit|mask|flag))"
    r"(.*(wave?_?len|wavlength|wave_?num|raman_?shift|lambda|energy|(band|bin|channel)_?cent).*"
    r"|(wl|wls|wv|wvl|wvls|wn|waves?|bands?|freq\w*|spectral_?axis|x_?axis)(_\w+)?"
    r"|cent(er|re)s(_(nm|um|k?ev|cm-?1))?)"
)
DEFAULT_FILL = "default fill"
_FILLS = ("_fillvalue", "missing_value", "data_ignore_value", "nodata")
_UNITS = r"(wave\w*|wl|band|cent(er|re)s)_?units?"
_NEAREST = 32


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric array under a name such as "group/array", with its attributes and axis names.

    Where a format describes them in full, it also has its `axes` and the levels of its pyramid.
    """

    name: str
    stored: StoredArray
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()
    axes: Sequence[Axis] = ()
    overviews: Sequence[StoredArray] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stored.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size == max(self.shape, default=1)

    def is_called(self, pattern: str) -> bool:
        """Whether the last part of its name matches, in any case."""
        return bool(re.fullmatch(pattern, self.name.rpartition("/")[2], re.IGNORECASE))

    def attribute(self, *names: str) -> Any:
        """The first of these attributes that it has, in any case, or None."""
        folded = {key.casefold(): value for key, value in self.attributes.items()}
        return next((folded[name] for name in names if name in folded), None)

    def read(self) -> Array:
        """All its values."""
        check_memory(Path(self.name), self.size * 8)
        return whole_window(self.stored).read() if self.shape else np.asarray(self.stored[()])

    def unpacked(self, band: int = -1) -> StoredArray:
        """The stored array with its packing and missing values applied, by the CF conventions."""
        stored, dtype = self.stored, np.dtype(self.stored.dtype)
        if not self.attributes:
            return stored
        scale = as_numbers(self.attribute("scale_factor")) or [1.0]
        offset = as_numbers(self.attribute("add_offset")) or [0.0]
        if "Scale_Factor" in self.attributes and scale[0] > 1:  # NEON's spelling, a divisor
            scale = [1 / scale[0]]
        nodata = [value for key in _FILLS for value in as_numbers(self.attribute(key))]
        fill = self.attribute(DEFAULT_FILL) if self.attribute("_fillvalue") is None else None
        # Whole numbers stay whole where it is quick to see that none is missing.
        is_small = self.size * dtype.itemsize <= LAZY_BYTES
        if fill and (dtype.kind == "f" or not is_small or (self.read() == fill).any()):
            nodata.append(fill)
        valid = self._valid_range(scale[0], offset[0])
        if dtype.kind == "i" and as_text(self.attribute("_unsigned")).casefold() == "true":
            wrap = 256**dtype.itemsize
            stored, nodata = unsigned(stored), [value % wrap for value in nodata]
            valid = [value % wrap if math.isfinite(value) else value for value in valid]
        limits = (valid[0], valid[1]) if valid[0] < valid[1] else ANY_VALUE
        return decoded(stored, scale, offset, nodata, band, limits)

    def _valid_range(self, scale: float, offset: float) -> list[float]:
        """In stored units. A range in floats, on packed integers, is in unpacked units."""
        stated = [self.attribute(key) for key in ("valid_range", "valid_min", "valid_max")]
        both, low, high = map(as_numbers, stated)
        valid = both if len(both) == 2 else [*(low or [-math.inf])[:1], *(high or [math.inf])[:1]]
        is_float = any(np.asarray(value).dtype.kind == "f" for value in stated)
        if is_float and scale not in (0, 1) and np.dtype(self.stored.dtype).kind in "iu":
            low_end, high_end = sorted((value - offset) / scale for value in valid)
            return [low_end - 0.5, high_end + 0.5]
        return valid

    def as_axis(self, name: str = "") -> Axis:
        """This vector as the coordinates of an axis."""
        unit = as_text(self.attribute("units", "unit")) or unit_in_label(self.name)
        return Axis(name, unit, replace(self, stored=self.unpacked()).read().astype(float).ravel())


@dataclass
class Container:
    """A file's numeric arrays, and its text and lists of text by name."""

    path: Path
    variables: list[Variable] = field(default_factory=list)
    texts: dict[str, list[str]] = field(default_factory=dict)
    is_matlab: bool = False
    _matches: dict[tuple[str, int], dict[str, list[Variable]]] = field(default_factory=dict)

    def add(self, name: str, value: Any) -> None:
        """Keep a value that is in memory, if it is numbers or text."""
        array = np.asarray(value)
        if array.dtype.kind in "buif" and array.size:
            self.variables.append(Variable(name, array))
        elif array.size and all(isinstance(item, str | bytes) for item in array.flat):
            self.texts[name] = [as_text(item) for item in array.flat]

    def near(self, name: str, pattern: str) -> Iterator[Variable]:
        """The variables that match `pattern`, those in the closest group to `name` first."""
        # Indexed by group, so that a file of thousands of arrays is not searched for each of them.
        if (key := (pattern, len(self.variables))) not in self._matches:
            self._matches[key] = defaultdict(list)
            matches = (item for item in self.variables if item.is_called(pattern))
            for item in sorted(matches, key=lambda item: item.name.count("/")):
                for group in _groups(item.name):
                    self._matches[key][group].append(item)
        inside = (self._matches[key].get(group, [])[:_NEAREST] for group in _groups(name))
        return (item for item in dict.fromkeys(itertools.chain(*inside)) if item.name != name)

    def texts_near(self, name: str, pattern: str) -> Iterator[list[str]]:
        """Like `near`, for text."""
        for key in sorted(self.texts, key=lambda key: _distance(name, key)):
            if re.fullmatch(pattern, key.rpartition("/")[2], re.IGNORECASE):
                yield self.texts[key]

    def text_near(self, name: str, pattern: str) -> str | None:
        """The closest single text that matches."""
        return next((texts[0] for texts in self.texts_near(name, pattern)), None)

    def band_centers(self, name: str, sizes: Sequence[int]) -> Axis | None:
        """The closest vector of band centres that has one of these lengths."""
        fitting = (item for item in self.near(name, BAND_CENTERS) if item.size in sizes)
        vectors = [item for item in fitting if item.is_vector and item.size > 1]
        # "bands" may hold wavelengths, but yields to a clearer name and may be only a count.
        for vector in sorted(vectors, key=lambda item: item.is_called("bands?|cent.*")):
            axis = vector.as_axis()
            values = np.asarray(axis.values)
            if not counts_up(values):
                unit = axis.unit or self.text_near(vector.name, _UNITS)
                # A unit of no stated quantity is the bands' only if it could be.
                if not unit and vector.is_called("cent.*"):
                    unit = unit_in_label(self.text_near(vector.name, "units?") or "")
                return Axis("", unit, axis.values)
        return None

    def choose(self, candidates: Sequence[Variable], wanted: str | None, what: str) -> Variable:
        """The variable that was asked for, or else the only candidate."""
        if wanted is not None:
            spellings = (wanted, wanted.strip("/"), wanted.replace(".", "/"))
            if named := [item for item in self.variables if item.name in spellings]:
                return named[0]
            inside = [item for item in candidates if f"/{spellings[1]}/" in f"/{item.name}/"]
            if not inside:
                raise InputError(
                    f"{self.path.name} has no array called {wanted!r}. "
                    f"It holds: {_listing(self.variables)}."
                )
            candidates = inside
        if not candidates:
            raise InputError(
                f"{self.path.name} does not hold {what}. It holds: {_listing(self.variables)}."
            )
        if len(candidates) > 1:
            raise AmbiguousFileError(
                f"{self.path.name} holds several arrays that could be meant: "
                f"{_listing(candidates)}. Name one of them as the variable.",
                [item.name for item in candidates],
            )
        return candidates[0]


def _groups(name: str) -> list[str]:
    """The groups that hold `name`, from the innermost out."""
    parts = name.split("/")
    return ["/".join(parts[:depth]) for depth in reversed(range(len(parts)))]


def _distance(name: str, other: str) -> tuple[int, int]:
    groups, others = name.split("/")[:-1], other.split("/")[:-1]
    shared = max(n for n in range(len(groups) + 1) if groups[:n] == others[:n])
    return -shared, len(others)


def _listing(variables: Sequence[Variable]) -> str:
    largest = sorted(variables, key=lambda item: -item.size)[:30]
    more = f" and {len(variables) - 30} more" if len(variables) > 30 else ""
    listed = ", ".join(f"{item.name} {item.shape}" for item in largest)
    return listed + more or "no numeric arrays"
