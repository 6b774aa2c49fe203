"""The blocking calls `prepare`, `denoise` and `unmix`."""

import inspect
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from napari_tvnmf.io.arrays.opening import lazy_array
from napari_tvnmf.io.reading import read_cube
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.settings.declaration import Declared
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.steps import finish

Function = TypeVar("Function", bound=Callable[..., Any])


def _documented(settings: type[Declared]) -> Callable[[Function], Function]:
    """Put the options' help in place of `{options}` in a docstring."""

    def document(function: Function) -> Function:
        options = settings.options()
        wrapper = textwrap.TextWrapper(96, " " * 4, " " * 4, break_on_hyphens=False)
        entries = (
            f"{name}\n{wrapper.fill(options[name].help)}"
            for name in inspect.signature(function).parameters
            if name in options
        )
        function.__doc__ = (inspect.getdoc(function) or "").replace("{options}", "\n".join(entries))
        return function

    return document


@_documented(PrepareSettings)
def prepare(
    data: Any,
    *,
    dark: Any = PrepareSettings.dark,
    white: Any = PrepareSettings.white,
    absorbance: bool = PrepareSettings.absorbance,
    baseline: str | None = PrepareSettings.baseline,
    baseline_range: tuple[float, float] | None = PrepareSettings.baseline_range,
    baseline_stiffness: float | None = PrepareSettings.baseline_stiffness,
    align: tuple[float, float] | None = PrepareSettings.align,
    register: bool = PrepareSettings.register,
    bin_pixels: int = PrepareSettings.bin_pixels,
    bin_bands: int = PrepareSettings.bin_bands,
) -> Cube:
    """Make raw spectra fit to unmix. The cube that is returned is lazy if the data is.

    The steps run in this order: (data − dark) / (white − dark), absorbance, registration,
    alignment, binning, baseline. Results record them, and spectra that are `known` to `unmix` go
    through them too.

    Parameters
    ----------
    data
        A `Cube`, a `DenoiseResult` or any array (NumPy, dask, Zarr) of (..., y, x, band).
    {options}

    Returns
    -------
    Cube
        (..., y, x, band), with fewer pixels or bands after binning. Its values are in the data's
        units, or are a ratio to `white`, or an absorbance.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> prepare([[[30, 60, 110]]], dark=10, white=[110, 110, 210]).data.tolist()
    [[[0.2, 0.5, 0.5]]]
    """
    settings = PrepareSettings.among(locals())
    from napari_tvnmf.analysis.preparation.pipeline import Preparation

    return finish(Preparation(data, settings, read_cube).cube_steps(lazy_array))


@_documented(DenoiseSettings)
def denoise(
    data: Any,
    weights: tuple[float, float] | None = DenoiseSettings.weights,
    *,
    strength: float = DenoiseSettings.strength,
    isotropic: bool = DenoiseSettings.isotropic,
    solver: str = DenoiseSettings.solver,
    tol: float = DenoiseSettings.tol,
    mask: Any = None,
    spectral_axis: int = DenoiseSettings.spectral_axis,
    method: str = DenoiseSettings.method,
    noise: str = DenoiseSettings.noise,
    repair: bool = DenoiseSettings.repair,
    exclude_bands: Sequence[tuple[float, float]] = DenoiseSettings.exclude_bands,
    rho: float | None = DenoiseSettings.rho,
    max_iterations: int = DenoiseSettings.max_iterations,
    memory_limit: float | None = DenoiseSettings.memory_limit,
) -> DenoiseResult:
    """Remove a cube's noise by total variation.

    By default the noise and the signal's subspace are estimated, and TV acts on the whitened
    eigen-images. With `weights=(λs, λt)` the result is the minimiser of

        ½‖x − data‖² + λs·Σ_image axes ‖D x‖₁ + λt·‖D_band x‖₁.

    Parameters
    ----------
    data
        A `Cube` or any array (NumPy, dask, Zarr) of (..., y, x, band). With weights, a single
        spectrum or a line of spectra will do too.
    mask
        True for the pixels to use, over (..., y, x) or (y, x). The others are left as they are.
    {options}

    Returns
    -------
    DenoiseResult
        Its `data` has the input's shape, axis order and units.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> denoise([0.0, 0.0, 1.0, 1.0], weights=(0, 0.2), tol=1e-8).data.round(3).tolist()
    [0.1, 0.1, 0.9, 0.9]
    """
    settings = DenoiseSettings.among(locals())
    from napari_tvnmf.analysis.denoising.pipeline import denoise_steps

    return finish(denoise_steps(data, settings, mask=mask))


@_documented(UnmixSettings)
def unmix(
    data: Any,
    n_endmembers: int | None = UnmixSettings.n_endmembers,
    *,
    weights: tuple[float, float] | None = UnmixSettings.weights,
    strength: float = UnmixSettings.strength,
    known: Any = None,
    solver: str = UnmixSettings.solver,
    mask: Any = None,
    spectral_axis: int = UnmixSettings.spectral_axis,
    seed: int = UnmixSettings.seed,
    modality: str = UnmixSettings.modality,
    method: str = UnmixSettings.method,
    brightness: str = UnmixSettings.brightness,
    background: str = UnmixSettings.background,
    separation: float | None = UnmixSettings.separation,
    maps: str = UnmixSettings.maps,
    noise: str = UnmixSettings.noise,
    repair: bool = UnmixSettings.repair,
    exclude_bands: Sequence[tuple[float, float]] = UnmixSettings.exclude_bands,
    tol: float = UnmixSettings.tol,
    rho: float | None = UnmixSettings.rho,
    max_iterations: int = UnmixSettings.max_iterations,
    memory_limit: float | None = UnmixSettings.memory_limit,
) -> UnmixResult:
    """Find a cube's materials and map them, by NMF with total variation.

    By default rival models are fitted for each number of materials and each kind of background, and
    one score ranks them. The best is finished under the noise's own weights, with spatial TV on the
    maps and terms that hold the endmembers to the purest pixels. Each material gets a verdict, and
    the next best readings become the result's `alternatives`.
    With `weights=(λs, λt)` the result minimises, over endmembers W ≥ 0 and abundances H that are
    non-negative and sum to one,

        ½‖data − HW‖² + λs·Σ_image axes ‖D H‖₁ + λt·‖D_band W‖₁.

    Parameters
    ----------
    data
        A `Cube`, a `DenoiseResult` or any array (NumPy, dask, Zarr) of (..., y, x, band).
    known
        `Spectra` or an array (m, band) of endmembers to hold fixed. They come first and keep their
        shape; the automatic mode rescales them if they are not in the data's units. Bands in which
        one of them has no value are left out, unless it has faded to nothing before them. If they
        hold a background that is fitted apart, that is taken out of them.
    mask
        True for the pixels to use, over (..., y, x) or (y, x). The others become NaN.
    {options}

    Returns
    -------
    UnmixResult
        Its `endmembers` are (n, band), in the data's units. Its `abundances` are (..., y, x, n),
        as fractions that sum to one.

    Raises
    ------
    InputError
        If the data or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> fractions = np.linspace(-0.5, 1.5, 24).clip(0, 1)[:, None] * np.ones((24, 24, 1))
    >>> cube = fractions * [1, 2, 3, 4] + (1 - fractions) * [3, 3, 1, 1]
    >>> sorted(unmix(cube, 2).endmembers.round(1).tolist())
    [[1.0, 2.0, 3.0, 4.0], [3.0, 3.0, 1.0, 1.0]]
    """
    settings = UnmixSettings.among(locals())
    from napari_tvnmf.analysis.unmixing.pipeline import unmix_steps

    result = finish(unmix_steps(data, settings, mask=mask, known=known))
    # The files of the known spectra are inputs too, which saving must not replace.
    return replace(result, sources=(*result.sources, *getattr(known, "sources", ())))
