"""A dask array that reads only the part of a file that is asked for."""

import uuid
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from napari_tvnmf.io.arrays.window import Window
from napari_tvnmf.model.arrays import Array


class FileArray(da.Array):
    """Slicing and transposing narrow the read itself; everything else is plain dask.

    Dask can fuse a slice into a read, but not across a transpose, and napari turns fusion off.
    Showing one band would then load every chunk of the cube.
    """

    _origin: tuple[str, Window] | None = None

    @classmethod
    def over(cls, window: Window) -> "FileArray":
        """The dask array of a window."""
        meta = np.empty((0,) * window.ndim, window.dtype)
        plain = da.from_array(
            window,
            chunks=window.chunksize,
            name=f"read-{uuid.uuid4().hex}",
            fancy=False,
            meta=meta,
            inline_array=True,
        )
        array = cls(plain.dask, plain.name, plain.chunks, meta=meta)
        array._origin = (array.name, window)
        return array

    @property
    def _window(self) -> Window | None:
        # Assigning to a dask array renames it, and it is then no longer what the file holds.
        return self._origin[1] if self._origin and self._origin[0] == self.name else None

    @property
    def stored_chunks(self) -> tuple[int, ...]:
        """The parts that are decoded whole. dask's own chunks may each hold many of them."""
        return self._window.chunks if self._window else tuple(map(int, self.chunksize))

    def __getitem__(self, key: Any) -> Any:
        narrowed = self._window and self._window.narrowed(key)
        return self.over(narrowed) if narrowed else super().__getitem__(key)

    def transpose(self, *axes: Any) -> Any:
        transposed = super().transpose(*axes)
        if not (window := self._window):
            return transposed
        # NumPy's reading of `axes`, applied to our order as the shape of an array of no bytes.
        moved = np.empty(window.order, dtype=[]).transpose(*axes).shape
        return self.over(replace(window, order=moved))

    def __array__(self, dtype: Any = None, copy: bool | None = None, **options: Any) -> Array:
        # A direct read needs no scheduler and no second copy to join the chunks.
        return np.asarray(self._window.read() if self._window else self.compute(), dtype)

    def compute(self, **options: Any) -> Any:
        # On one thread, a scheduler would add nothing but a copy. The values keep the file's order,
        # since they are turned faster a block at a time.
        if self._window and options == {"scheduler": "synchronous"}:
            return self._window.read(contiguous=False)
        return super().compute(**options)

    def __reduce__(self) -> Any:
        return (FileArray.over, (self._window,)) if self._window else super().__reduce__()
