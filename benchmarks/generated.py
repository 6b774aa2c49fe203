"""Random scenes with known answers, on which the score is fitted and Run is tested.

A scene is a family of spectra on a layout, with nuisances. The "easy" kind is drawn again until a
person could unmix it. Each other kind is hard in one way. None needs outside data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, gaussian_filter1d
from scipy.optimize import linear_sum_assignment, nnls
from scipy.spatial import KDTree
from scipy.special import expit, softmax

Random = np.random.Generator
Shape = tuple[int, int]

RIGHT_ANGLE = 0.1
RIGHT_CORRELATION = 0.9


@dataclass(frozen=True)
class Scene:
    """cube ≈ amounts @ endmembers + background. `family` and `layout` name what it was made of."""

    cube: np.ndarray
    endmembers: np.ndarray
    amounts: np.ndarray
    background: np.ndarray
    modality: str
    family: str
    layout: str
    sums_to_one: bool


def _smooth(rng: Random, shape: Shape, count: int, width: float) -> np.ndarray:
    images = gaussian_filter(rng.normal(size=(*shape, count)), (width, width, 0), mode="wrap")
    images -= images.mean(axis=(0, 1))
    return images / images.std(axis=(0, 1))


def _curves(rng: Random, count: int, n_bands: int, width: float) -> np.ndarray:
    curves = gaussian_filter1d(rng.normal(size=(count, 3 * n_bands)), width * n_bands)
    return curves[:, n_bands:-n_bands] / curves.std()


def _log_uniform(rng: Random, low: float, high: float, size: object = None) -> np.ndarray:
    return low * (high / low) ** rng.random(size)


def _bells(axis: np.ndarray, centers: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * ((axis - centers) / widths) ** 2)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300)


def emission(rng: Random, count: int, n_bands: int | None = None) -> np.ndarray:
    """Dyes, whose peaks have a tail towards the red."""
    n_bands = n_bands or max(count + rng.choice([0, 0, 1, 2, 5, 12, 28]), 3)
    axis = np.linspace(0, count, n_bands)
    peaks = np.arange(count)[:, None] + rng.uniform(0.2, 0.7, (count, 1))
    rise = rng.uniform(0.22, 0.5, (count, 1))
    return _bells(axis, peaks, np.where(axis > peaks, rng.uniform(1.4, 2.4) * rise, rise))


def vibrations(rng: Random, count: int) -> np.ndarray:
    axis, shape = np.linspace(0, 1, rng.choice([80, 160, 320])), (count, rng.integers(3, 14), 1)
    offsets = (axis - rng.random(shape)) / _log_uniform(rng, 0.004, 0.03, shape)
    return np.sum(_log_uniform(rng, 0.1, 1, shape) / (1 + offsets**2), axis=1)


def x_ray_lines(rng: Random, count: int) -> np.ndarray:
    """Compounds of a few common elements, over bremsstrahlung."""
    axis, n_elements = np.linspace(0.02, 1, rng.choice([128, 256])), count + rng.integers(1, 6)
    energies = rng.uniform(0.05, 0.85, (n_elements, 1))
    lines = _bells(axis, energies, 0.009) + 0.15 * _bells(axis, 1.1 * energies, 0.009)
    shares = rng.dirichlet(np.full(n_elements, rng.uniform(0.3, 0.8)), count)
    return shares @ lines + rng.uniform(0.003, 0.03) * (1 - axis) * -np.expm1(-axis / 0.08)


def reflectances(rng: Random, count: int) -> np.ndarray:
    n_bands = max(rng.choice([6, 12, 50, 160]), count + 2)
    broad, fine = (_curves(rng, count, n_bands, width) for width in (0.15, 0.025))
    return expit(rng.uniform(0.5, 1.3) * broad + rng.uniform(0.1, 0.4) * fine - 0.5)


def loss_edges(rng: Random, count: int) -> np.ndarray:
    """Ionisation edges with white lines, on what is left of a power law."""
    axis, n_elements = np.linspace(1, 2, 150), count + 1
    onsets = rng.uniform(1.05, 1.85, (n_elements, 1))
    edges = expit((axis - onsets) / 0.005) * (axis / onsets) ** -3.0
    edges += rng.uniform(0, 2.5, (n_elements, 1)) * _bells(axis, onsets + 0.015, 0.01)
    shares = rng.dirichlet(np.full(n_elements, 0.4), count)
    return shares @ edges + rng.choice([0, 0.3, 1]) * axis**-3.0


def absorption_bands(rng: Random, count: int) -> np.ndarray:
    """Broad bands, of which some are common to all."""
    axis, n_features = np.linspace(0, 1, rng.choice([24, 100])), 2 * count + 3
    widths = rng.uniform(0.02, 0.1, (n_features, 1))
    features = _bells(axis, rng.random((n_features, 1)), widths)
    return (rng.gamma(0.5, size=(count, n_features)) + rng.gamma(0.3, size=n_features)) @ features


def decays(rng: Random, count: int) -> np.ndarray:
    """Lifetimes in several detectors, end to end."""
    times, n_detectors = np.linspace(0, 1, 24), max(count - 1, 1)
    curves = np.exp(-times / _log_uniform(rng, 0.04, 0.8, (count, 1))) * -np.expm1(-times / 0.03)
    colours = rng.dirichlet(np.full(n_detectors, 0.7), count)
    return (colours[:, :, None] * curves[:, None]).reshape(count, -1)


def element_counts(rng: Random, count: int) -> np.ndarray:
    return rng.gamma(0.5, size=(count, count + rng.integers(1, 9))) + 0.01


FAMILIES: dict[Callable[[Random, int], np.ndarray], str] = {
    emission: "fluorescence",
    vibrations: "raman",
    x_ray_lines: "x-ray",
    reflectances: "reflectance",
    loss_edges: "eels",
    absorption_bands: "absorbance",
    decays: "fluorescence",
    element_counts: "x-ray",
}


def _softened(rng: Random, labels: np.ndarray, count: int) -> np.ndarray:
    """Label `count` is empty."""
    width = rng.uniform(0.2, 1.3)
    return gaussian_filter(np.eye(count + 1)[labels][..., :count], (width, width, 0))


def _nearest(rng: Random, shape: Shape, n_seeds: int) -> tuple[np.ndarray, np.ndarray]:
    return KDTree(rng.random((n_seeds, 2)) * shape).query(np.moveaxis(np.indices(shape), 0, -1))


def _kinds(rng: Random, count: int, total: int) -> np.ndarray:
    shares = rng.dirichlet(np.full(count, 1.5))
    return rng.permutation(np.r_[:count, rng.choice(count, max(total - count, 0), p=shares)])


def stains(rng: Random, shape: Shape, count: int) -> np.ndarray:
    images = _smooth(rng, shape, count, rng.uniform(1, 4.5)) - rng.uniform(0.4, 1.6)
    return images.clip(0) ** rng.uniform(0.7, 1.4)


def spots(rng: Random, shape: Shape, count: int) -> np.ndarray:
    lit = rng.random((*shape, count)) < max(_log_uniform(rng, 0.002, 0.015), 3 / np.prod(shape))
    width = rng.uniform(0.9, 2.2)
    return width**2 * gaussian_filter(lit * rng.lognormal(0, 0.5, lit.shape), (width, width, 0))


def fibres(rng: Random, shape: Shape, count: int) -> np.ndarray:
    ridges = _smooth(rng, shape, count, rng.uniform(3, 8)) - rng.uniform(0, 1.2)
    lengthwise = np.exp(0.3 * _smooth(rng, shape, count, 4))
    return np.exp(-((ridges / rng.uniform(0.1, 0.25)) ** 2)) * lengthwise


def particles(rng: Random, shape: Shape, count: int) -> np.ndarray:
    """Separate objects on empty ground, thickest in the middle."""
    kinds = _kinds(rng, count, count * rng.integers(1, 7))
    distance, nearest = _nearest(rng, shape, len(kinds))
    reach = distance / rng.uniform(2.5, 7, len(kinds))[nearest]
    thickness = np.clip(1 - reach**2, 0, 1) ** rng.choice([0.05, 0.5])
    return thickness[..., None] * _softened(rng, kinds[nearest], count)


def mosaic(rng: Random, shape: Shape, count: int) -> np.ndarray:
    kinds = _kinds(rng, count, count * rng.integers(2, 14))
    return _softened(rng, kinds[_nearest(rng, shape, len(kinds))[1]], count)


def gradients(rng: Random, shape: Shape, count: int) -> np.ndarray:
    return softmax(rng.uniform(2, 7) * _smooth(rng, shape, count, rng.uniform(1.5, 7)), axis=-1)


def grains_in_matrix(rng: Random, shape: Shape, count: int) -> np.ndarray:
    kinds = 1 + _kinds(rng, count - 1, (count - 1) * rng.integers(1, 5))
    distance, nearest = _nearest(rng, shape, len(kinds))
    inside = distance < rng.uniform(1.8, 5.5, len(kinds))[nearest]
    return _softened(rng, kinds[nearest] * inside, count)


def strata(rng: Random, shape: Shape, count: int) -> np.ndarray:
    """Layers or shells, which repeat."""
    start = np.ones(shape, bool)
    start[0 if rng.random() < 0.6 else (shape[0] // 2, shape[1] // 2)] = False
    depth = distance_transform_edt(start) + rng.uniform(0, 2) * _smooth(rng, shape, 1, 5)[..., 0]
    n_layers = count * rng.integers(1, 3)
    limits = np.cumsum(rng.dirichlet(np.full(n_layers, 4)))[:-1]
    return _softened(rng, np.digitize(depth, np.quantile(depth, limits)) % count, count)


def powder(rng: Random, shape: Shape, count: int) -> np.ndarray:
    """Neighbours are unrelated."""
    return rng.dirichlet(np.full(count, rng.uniform(0.1, 0.5)), shape)


ADDING = (stains, stains, spots, fibres, particles)
REPLACING = (mosaic, gradients, grains_in_matrix, strata, powder)


@dataclass(frozen=True)
class _Recipe:
    """`counts` are those at a bright pixel's peak; the `floor` is relative to that."""

    family: Callable[[Random, int], np.ndarray]
    layout: Callable[[Random, Shape, int], np.ndarray]
    endmembers: np.ndarray
    amounts: np.ndarray
    shading: float
    variation: float
    counts: float
    floor: np.ndarray | float
    noise: str


def _pick(rng: Random, options: tuple) -> object:
    return options[rng.integers(len(options))]


def _recipe(
    rng: Random, family: Callable, layout: Callable, counts=(2, 8), sides=(20, 36, 56, 90)
) -> _Recipe:
    count, side = rng.integers(*counts), rng.choice(sides)
    spectra = family(rng, count)
    spectra = spectra / spectra.max(axis=1, keepdims=True) + rng.choice([0, 0, 0.04, 0.12, 0.3])
    spectra *= _log_uniform(rng, rng.choice([1, 0.5, 0.25]), 1, (count, 1))
    return _Recipe(
        family,
        layout,
        spectra,
        layout(rng, (side, round(side * rng.uniform(0.75, 1.3))), count),
        shading=rng.choice([0, 0, 0.08, 0.2, 0.4]),
        variation=rng.choice([0, 0, 0.01, 0.02, 0.035]),
        counts=_log_uniform(rng, 12, 4000),
        floor=rng.choice([0, 0, _log_uniform(rng, 0.005, 0.05), rng.uniform(0.1, 2)]),
        noise=rng.choice(["steady", "photons", "camera"]),
    )


def _measured(rng: Random, recipe: _Recipe) -> Scene:
    shape, n_bands = recipe.amounts.shape[:2], recipe.endmembers.shape[1]
    amounts = recipe.amounts * np.exp(recipe.shading * _smooth(rng, shape, 1, rng.uniform(2, 9)))
    clean = amounts @ recipe.endmembers
    if recipe.variation:
        sizes = _unit(1 / np.arange(1, rng.choice([3, 4, 7])) ** rng.random())[:, None]
        for index, spectrum in enumerate(recipe.endmembers):
            modes = recipe.variation * sizes * _curves(rng, len(sizes), n_bands, 0.08) * spectrum
            clean += amounts[..., [index]] * _smooth(rng, shape, len(sizes), 2) @ modes
    gain = recipe.counts / np.quantile(clean.max(axis=-1), 0.985)
    light, floor = gain * clean.clip(0), recipe.counts * recipe.floor * np.ones(n_bands)
    if recipe.noise == "steady":
        cube = rng.normal(light + floor, 0.45 * recipe.counts**0.5)
    elif recipe.noise == "photons":
        cube = rng.poisson(light + floor)
    else:
        cube = rng.normal(rng.poisson(light) + floor, rng.uniform(0.5, 2.5)).round()
    filled = bool(np.ptp(amounts.sum(axis=-1)) < 1e-6)
    names = FAMILIES[recipe.family], recipe.family.__name__, recipe.layout.__name__
    return Scene(cube.astype(np.float32), gain * recipe.endmembers, amounts, floor, *names, filled)


def _least_separation(endmembers: np.ndarray) -> float:
    rays = _unit(endmembers)
    return min(nnls(np.delete(rays, k, axis=0).T, ray)[1] for k, ray in enumerate(rays))


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of the columns of two tables (pixel, material), pair by pair."""
    first, second = (_unit((table - table.mean(axis=0)).T) for table in (first, second))
    return np.sum(first * second, axis=1)


def _is_plain(scene: Scene) -> bool:
    """Whether the pure pixels give the spectra, and the spectra give the maps."""
    pixels = (scene.cube - scene.background).reshape(-1, len(scene.background))
    signal = scene.amounts.reshape(len(pixels), -1) * np.linalg.norm(scene.endmembers, axis=1)
    pure = (signal > 0.94 * signal.sum(axis=1, keepdims=True)) & (signal > signal.max(axis=0) / 4)
    cosines = np.sum(_unit(pure.T @ pixels) * _unit(scene.endmembers), axis=1)
    maps = np.linalg.lstsq(scene.endmembers.T, pixels.T)[0].T.clip(0)
    return bool(
        pure.sum(axis=0).min() >= 6
        and cosines.min() > np.cos(0.055)
        and _correlations(maps, signal).min() > 0.95
    )


def _apart(recipe: _Recipe, least: float = 0.14) -> bool:
    return _least_separation(recipe.endmembers) > least + 3 * recipe.variation


def easy(rng: Random, family: Callable, layout: Callable, **sizes) -> Scene | None:
    recipe = _recipe(rng, family, layout, **sizes)
    return scene if _apart(recipe) and _is_plain(scene := _measured(rng, recipe)) else None


def many_materials(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    return easy(rng, family, layout, counts=(8, 14), sides=(70,))


def one_material(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    recipe = _recipe(rng, family, layout, counts=(2, 4))
    amounts = recipe.amounts.sum(axis=-1, keepdims=True)
    # One material that varies could not be told from several that are alike.
    recipe = replace(recipe, endmembers=recipe.endmembers[:1], amounts=amounts, variation=0)
    return _measured(rng, recipe)


def dark_material(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """As water or a pore is, which is easily taken for a background."""
    recipe = _recipe(rng, family, layout, counts=(3, 6), sides=(48, 80))
    spectra, commonest = family(rng, len(recipe.endmembers)), recipe.amounts.sum((0, 1)).argmax()
    spectra[commonest] *= rng.uniform(0.06, 0.25) * spectra.mean() / spectra[commonest].mean()
    bright, variation = _log_uniform(rng, 800, 3e4), rng.uniform(0, 0.06)
    recipe = replace(recipe, endmembers=spectra, floor=0, counts=bright, variation=variation)
    return _measured(rng, recipe) if _apart(recipe, 0.1) and _all_common(recipe) else None


def few_photons(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    recipe = _recipe(rng, family, layout, counts=(2, 7), sides=(64, 96))
    peak = _log_uniform(rng, 25, 150) * recipe.endmembers.max() / recipe.endmembers.sum(1).max()
    recipe = replace(recipe, counts=peak, noise="photons", floor=0, variation=0)
    return _measured(rng, recipe) if _apart(recipe, 0.25) and _all_common(recipe) else None


def _all_common(recipe: _Recipe) -> bool:
    signal = recipe.amounts.sum(axis=(0, 1)) * recipe.endmembers.sum(axis=1)
    return bool(signal.min() > 0.1 * signal.mean())


def no_pure_pixel(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    recipe = _recipe(rng, family, layout, counts=(3, 6), sides=(56, 80))
    shape, count = recipe.amounts.shape[:2], len(recipe.endmembers)
    width = 4 if layout is gradients else 0
    fractions, most = softmax(1.6 * _smooth(rng, shape, count, width), -1), rng.uniform(0.68, 0.85)
    for _ in range(30):
        fractions = fractions.clip(0, most)
        fractions /= fractions.sum(axis=-1, keepdims=True)
    bright = _log_uniform(rng, 200, 4000)
    recipe = replace(recipe, amounts=fractions, variation=0, floor=0, counts=bright)
    return _measured(rng, recipe) if _apart(recipe) else None


def rare_material(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """The last material fills 6 to 16 pixels."""
    recipe = _recipe(rng, family, layout, counts=(3, 7), sides=(64, 96))
    common = layout(rng, recipe.amounts.shape[:2], len(recipe.endmembers) - 1)
    amounts, (y, x) = np.pad(common, [(0, 0), (0, 0), (0, 1)]), rng.integers(5, 40, 2)
    place = amounts[y : y + rng.integers(2, 5), x : x + rng.integers(3, 5)]
    place[:] = np.quantile(common.sum(axis=-1), 0.95) * np.eye(amounts.shape[-1])[-1]
    recipe = replace(recipe, amounts=amounts, counts=_log_uniform(rng, 80, 4000))
    return _measured(rng, recipe) if _apart(recipe) else None


def substrate(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    recipe = _recipe(rng, family, layout, counts=(2, 6))
    floor = np.exp(0.6 * _curves(rng, 1, recipe.endmembers.shape[1], 0.12)[0])
    recipe = replace(recipe, floor=_log_uniform(rng, 0.1, 4) * floor / floor.max())
    return scene if _apart(recipe) and _is_plain(scene := _measured(rng, recipe)) else None


def strong_variation(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    recipe = _recipe(rng, family, layout, counts=(2, 6), sides=(48, 80))
    recipe = replace(recipe, variation=rng.uniform(0.04, 0.09), counts=_log_uniform(rng, 200, 3e4))
    return _measured(rng, recipe) if _apart(recipe, 0.05) and _all_common(recipe) else None


def alike(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """Spectra with much in common, which only clean data tell apart."""
    recipe = _recipe(rng, family, layout, counts=(3, 10), sides=(64, 90))
    spectra = recipe.endmembers + _log_uniform(rng, 0.5, 6) * recipe.endmembers.mean(axis=0)
    bright = _log_uniform(rng, 300, 2e4)
    recipe = replace(recipe, endmembers=spectra, variation=0, floor=0, counts=bright)
    clear = _least_separation(spectra) * (bright * spectra.shape[1]) ** 0.5 > 6
    return _measured(rng, recipe) if clear and _all_common(recipe) else None


def buried_phase(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """Precipitates that never fill a pixel of their matrix."""
    recipe = _recipe(rng, family, layout, counts=(2, 5), sides=(56, 80))
    spectra = family(rng, len(recipe.endmembers))
    depths = layout(rng, recipe.amounts.shape[:2], len(spectra) - 1)
    depths *= rng.uniform(0.4, 0.7) / depths.max(axis=(0, 1))
    amounts = np.dstack([np.clip(1 - depths.sum(axis=-1), 0, 1), depths])
    spectra /= spectra.sum(axis=1, keepdims=True)
    recipe = replace(recipe, endmembers=spectra, amounts=amounts, floor=0, variation=0)
    recipe = replace(recipe, shading=min(recipe.shading, 0.12), counts=_log_uniform(rng, 3, 500))
    return _measured(rng, recipe) if _apart(recipe, 0.5) else None


def odd_offset(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """An offset that no bare place shows, or a baseline that was set too high."""
    recipe = _recipe(rng, family, layout, counts=(2, 5), sides=(48, 64))
    recipe = replace(recipe, endmembers=family(rng, len(recipe.endmembers)), variation=0)
    if rng.random() < 0.5:
        recipe = replace(recipe, floor=-rng.uniform(0.01, 0.1), noise="steady")
    else:
        levels = _smooth(rng, recipe.amounts.shape[:2], len(recipe.endmembers), 3)
        amounts, counts = np.exp(rng.uniform(0.8, 1.3) * levels), _log_uniform(rng, 100, 3000)
        floor = rng.uniform(0.2, 1.5)
        recipe = replace(recipe, amounts=amounts, counts=counts, floor=floor, noise="camera")
    return _measured(rng, recipe) if _apart(recipe, 0.3) else None


def shaded_offset(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """An offset under materials that fill the scene, which only their shading gives away."""
    recipe = _recipe(rng, family, layout, counts=(2, 6))
    recipe = replace(recipe, shading=rng.uniform(0.08, 0.45), floor=rng.uniform(0.15, 2))
    return scene if _apart(recipe) and _is_plain(scene := _measured(rng, recipe)) else None


def nested_dyes(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """Evenly stained organelles that lie only inside an evenly stained cell."""
    recipe = _recipe(rng, family, layout, counts=(2, 4), sides=(56, 80))
    shape, count = recipe.amounts.shape[:2], len(recipe.endmembers)
    depth = _smooth(rng, shape, 1, rng.uniform(3, 7))
    inner = (depth > 0.4) & (_smooth(rng, shape, count - 1, 4) > rng.uniform(-0.3, 0.6))
    amounts = gaussian_filter(np.dstack([depth > -0.3, inner]) * 1.0, (0.4, 0.4, 0))
    spectra = family(rng, count, 24)[rng.permutation(count)] * rng.uniform(0.5, 1.5, (count, 1))
    recipe = replace(recipe, endmembers=spectra, amounts=amounts, shading=recipe.shading / 2)
    return _measured(rng, recipe) if _apart(recipe, 0.3) and _all_common(recipe) else None


def _on_autofluorescence(rng: Random, dyes: np.ndarray, glow: np.ndarray, layout: Callable):
    shape = (rng.choice([64, 96]),) * 2
    cell = np.clip(2.5 * _smooth(rng, shape, 1, 10) + rng.uniform(0, 2.5), 0, 1)
    labels = layout(rng, shape, len(dyes))
    labels *= rng.uniform(0.35, 1, len(dyes)) / np.quantile(labels, 0.998, axis=(0, 1))
    own = rng.uniform(0.04, 0.25) * np.exp(rng.uniform(0.1, 0.5) * _smooth(rng, shape, 1, 5))
    amounts, spectra = cell * np.dstack([labels, own]), np.vstack([dyes, glow])
    floor, noise = _pick(rng, ((0, "photons"), (rng.uniform(0.02, 0.4), "camera")))
    return _Recipe(emission, layout, spectra, amounts, 0, 0, 0, floor, noise)


def autofluorescence(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """Dyes that are nowhere pure, since the whole cell glows."""
    axis, count = np.linspace(0, 1, 32), rng.integers(2, 6)
    dyes = np.pad(emission(rng, count, 27), [(0, 0), (3, 0)], "linear_ramp")
    dyes = np.pad(dyes, [(0, 0), (0, 2)], "linear_ramp")
    glow = _bells(axis, rng.uniform(0.2, 0.5), rng.uniform(0.22, 0.35))
    recipe = _on_autofluorescence(rng, dyes, glow, layout)
    recipe = replace(recipe, counts=_log_uniform(rng, 4 if recipe.floor == 0 else 20, 150))
    return _measured(rng, recipe) if _apart(recipe, 0.1) else None


def few_channels(rng: Random, family: Callable, layout: Callable) -> Scene | None:
    """The same in three or four channels, over a medium that glows too."""
    n_bands = rng.integers(3, 5)
    dyes = np.eye(n_bands) + rng.uniform(0, 0.25, (n_bands, 1)) * np.eye(n_bands, k=-1)
    glow_channel, *channels = rng.permutation(n_bands)
    glow = rng.uniform(0.02, 1, n_bands)
    glow[glow_channel] = 1
    recipe = _on_autofluorescence(rng, dyes[channels[: rng.integers(1, n_bands)]], glow, layout)
    amounts = recipe.amounts * np.r_[np.ones(len(recipe.endmembers) - 1), rng.uniform(1, 5)]
    floor = rng.uniform(0.05, 0.6) * rng.uniform(0.4, 1, n_bands)
    recipe = replace(recipe, amounts=amounts, floor=floor, counts=_log_uniform(rng, 60, 1500))
    return _measured(rng, recipe) if _apart(recipe, 0.2) else None


_ANY = tuple(FAMILIES), ADDING + REPLACING
_MANY_BANDS = vibrations, x_ray_lines, reflectances, loss_edges, absorption_bands
KINDS: dict[str, tuple[Callable[..., Scene | None], tuple, tuple]] = {
    "easy": (easy, (emission, reflectances, *FAMILIES), _ANY[1]),
    "one material": (one_material, *_ANY),
    "many materials": (many_materials, (vibrations, emission), (stains, mosaic, gradients)),
    "few photons": (few_photons, _ANY[0], (stains, particles, mosaic, gradients, strata)),
    "no pure pixel": (no_pure_pixel, _MANY_BANDS, (gradients, powder)),
    "rare material": (rare_material, _MANY_BANDS, (stains, mosaic, gradients)),
    "substrate": (substrate, (emission, vibrations, x_ray_lines, absorption_bands), ADDING),
    "strong variation": (strong_variation, _MANY_BANDS, (mosaic, gradients, particles)),
    "alike": (alike, _MANY_BANDS, (mosaic, gradients)),
    "autofluorescence": (autofluorescence, (emission,), (stains, spots)),
    "few channels": (few_channels, (emission,), (stains, spots, fibres)),
    "buried phase": (buried_phase, (x_ray_lines, vibrations), (stains, spots)),
    "odd offset": (odd_offset, (emission, vibrations), (stains,)),
    "nested dyes": (nested_dyes, (emission,), (stains,)),
    "dark material": (dark_material, (reflectances, *_MANY_BANDS), (mosaic, gradients)),
    "shaded offset": (shaded_offset, _ANY[0], REPLACING),
}


def draw(kind: str, seed: int) -> Scene:
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    make, families, layouts = KINDS[kind]
    while True:
        parts = _pick(rng, families), _pick(rng, layouts)
        for _ in range(200):
            if (scene := make(rng, *parts)) is not None:
                return scene


def angles_to_truth(scene: Scene, endmembers: np.ndarray) -> np.ndarray:
    """The angle between each true spectrum (rows) and each of `endmembers` (columns).

    Where no place is bare, the data cannot say how much of a background belongs to the spectra.
    """
    found = _unit(endmembers)
    cosines = _unit(scene.endmembers) @ found.T
    if scene.background.any() and scene.layout in [layout.__name__ for layout in REPLACING]:
        for row, spectrum in zip(cosines, scene.endmembers, strict=True):
            parts = np.column_stack([spectrum, scene.background])
            row[:] = [np.sqrt(max(1 - nnls(parts, ray)[1] ** 2, 0)) for ray in found]
    return np.arccos(cosines.clip(-1, 1))


def matched_angles(scene: Scene, endmembers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each true spectrum, its partner among `endmembers` and the angle between them."""
    angles = angles_to_truth(scene, endmembers)
    rows, partners = linear_sum_assignment(angles)
    return partners, angles[rows, partners]


def map_correlation(true: np.ndarray, found: np.ndarray) -> float:
    """The worst material's, for amounts (pixel, material) as they are or as fractions."""
    fractions = (table / (table.sum(axis=1, keepdims=True) + 1e-12) for table in (true, found))
    return float(np.maximum(_correlations(true, found), _correlations(*fractions)).min())


def outcome(scene: Scene, result) -> str:
    """What is wrong with an `UnmixResult`, or "right"."""
    count = len(scene.endmembers)
    if len(result.endmembers) != count:
        return "too few" if len(result.endmembers) < count else "too many"
    partners, angles = matched_angles(scene, result.endmembers)
    if angles.max() > RIGHT_ANGLE:
        return "wrong spectrum"
    amounts = (result.abundances * result.brightness[..., None]).reshape(-1, count)[:, partners]
    good = count == 1 or (
        map_correlation(scene.amounts.reshape(-1, count), amounts) > RIGHT_CORRELATION
    )
    return "right" if good else "wrong map"
