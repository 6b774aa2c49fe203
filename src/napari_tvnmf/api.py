"""The blocking calls: `prepare`, `denoise`, `unmix`, and those that calibrate and compare."""

import inspect
import textwrap
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, TypeVar

import numpy as np

from napari_tvnmf.io.arrays.opening import lazy_array
from napari_tvnmf.io.reading import read_cube
from napari_tvnmf.model.cube import Cube
from napari_tvnmf.model.errors import GuessWarning, InputError
from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.model.settings.declaration import Declared
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.spectra import Spectra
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
        Endmembers to hold fixed: `Spectra`, an array (m, band), an earlier `UnmixResult`, or the
        stains "H&E" or "H-DAB" for an RGB picture in absorbance. They
        come first and keep their shape, and amounts are in multiples of them. A result or
        `control_spectra` gets no other material unless the count says so. Bands in which one of
        them has no value are left out, unless it has faded before them. Whatever is done to them
        is in the result's `details["choices"]`.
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
    return _with_sources_of(known, result)


def _with_sources_of(known: Any, result: UnmixResult) -> UnmixResult:
    """The files of the known spectra are inputs too, which saving must not replace."""
    return replace(result, sources=(*result.sources, *getattr(known, "sources", ())))


def unmix_series(
    cubes: Iterable[Any],
    n_endmembers: int | None = None,
    *,
    known: Any = None,
    mask: Any = None,
    **options: Any,
) -> list[UnmixResult]:
    """Unmix several cubes with one set of endmembers, so that their maps can be compared.

    The endmembers are learnt from all the cubes at once, and each is then mapped on their scale.

    Parameters
    ----------
    cubes
        Each is what `unmix` takes, or a path that `read_cube` opens. They need the same bands,
        but not the same size.
    n_endmembers, known
        As in `unmix`.
    mask
        One mask for all the cubes, or a list with a mask, or None, for each.
    **options
        The other keywords of `unmix`, for its automatic mode.

    Returns
    -------
    list of UnmixResult
        One for each cube. All have the same endmembers, names, verdicts and kind of maps.

    Raises
    ------
    InputError
        If a cube or an option cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> import numpy as np
    >>> cube = np.random.default_rng(0).random((16, 16, 2)) @ [[4, 1, 0, 0], [0, 0, 1, 4]]
    >>> dim, bright = unmix_series([cube, 3 * cube], 2, known=[[4, 1, 0, 0], [0, 0, 1, 4]])
    >>> round(float(bright.signal.sum() / dim.signal.sum()), 1)
    3.0
    """
    settings = UnmixSettings.from_dict(options | {"n_endmembers": n_endmembers})
    if isinstance(cubes, str | PathLike) or not isinstance(cubes, Iterable):
        raise InputError("cubes must be a list of cubes or of paths. For one cube, call unmix.")
    opened = [read_cube(item) if isinstance(item, str | PathLike) else item for item in cubes]
    if not opened:
        raise InputError("The series is empty. Pass a list with at least one cube.")
    is_each = isinstance(mask, list | tuple) and all(x is None or np.ndim(x) > 1 for x in mask)
    if is_each and len(mask) != len(opened):
        raise InputError(f"There are {len(mask)} masks for {len(opened)} cubes. Give one for each.")
    from napari_tvnmf.analysis.series import series_steps

    results = finish(
        series_steps(opened, settings, known, mask if is_each else [mask] * len(opened))
    )
    return [_with_sources_of(known, result) for result in results]


def control_spectra(controls: Mapping[str, Any], unlabelled: Any = None) -> Spectra:
    """Measure each label's spectrum in samples that hold only that label.

    The detector's offset and the medium are taken out of each image, and beads, debris and
    saturated pixels are ignored. With `unlabelled` samples, as much of their autofluorescence is
    taken out of each control as leaves no band negative.

    Parameters
    ----------
    controls
        Each label's name and its control: a cube, a path that `read_cube` opens, a spectrum, or a
        list of those, which are replicates. A spectrum keeps its shape.
    unlabelled
        Samples without any label, given like a control.

    Returns
    -------
    Spectra
        In the order given, with "Autofluorescence" last if there are unlabelled samples. All have
        the same sum. As `known` to `unmix`, they give maps of `signal`, and no other material
        unless the count says so.

    Raises
    ------
    InputError
        If a control cannot be read, shows no label, or has other bands than the rest.

    Warns
    -----
    UserWarning
        If two spectra can hardly be told apart, or replicates disagree.

    Examples
    --------
    >>> import numpy as np
    >>> cell = np.pad(np.ones((12, 12, 1)), ((10, 10), (10, 10), (0, 0)))
    >>> spectra = control_spectra({"red": 100 + cell * [5, 35, 60]}, 100 + cell * [20, 20, 0])
    >>> spectra.names, (spectra.values / spectra.values.sum(axis=1)[:, None]).round(2).tolist()
    (['red', 'Autofluorescence'], [[0.0, 0.33, 0.67], [0.5, 0.5, 0.0]])
    """
    from napari_tvnmf.analysis.spectra.controls import control_steps

    spectra = finish(control_steps(controls, unlabelled, read_cube))
    for doubt in spectra.guesses:
        warnings.warn(doubt, GuessWarning, stacklevel=2)
    return spectra
