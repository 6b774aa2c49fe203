"""What was done to a cube since it was measured."""

from dataclasses import dataclass

from napari_tvnmf.model.arrays import Array


@dataclass(frozen=True, eq=False)
class Provenance:
    """`original_noise` is each band's standard deviation before denoising; None if not denoised."""

    original_noise: Array | None = None
