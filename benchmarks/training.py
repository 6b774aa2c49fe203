"""Scenes to fit the score on, each with a judge that says how right a candidate model is."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import NamedTuple

import generated
import hard_scenes
import lab_scenes
import numpy as np
import scenes
from harness import data_path
from scipy.ndimage import center_of_mass
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

import napari_tvnmf as tvnmf

_NEAR_ANGLE, _GOOD_CORRELATION, _GOOD_AREA = 0.15, 0.8, 0.9

_ON_NOTHING = ("dyes", "dim dyes", "dacite", "core")

_PLAIN = ("easy", "shaded offset", "substrate", "many materials")
"""Kinds whose maps are right without smoothing, so that a candidate can be judged by them too."""


@dataclass
class Truth:
    """What is known of a scene. `source` names those that must be left out together.

    `maps` (pixel, material) are amounts, or masks. The `spectra` may be `as_measured`, with the
    background in them. With `either`, a material is found if its spectrum or its map is. In an
    `overlaid` scene one material lies under others. A prior is fitted on its `typical` scenes.
    Within its group, a scene counts for `weight`.
    """

    source: str
    modality: str
    counts: tuple[int, ...]
    spectra: np.ndarray | None = None
    maps: np.ndarray | None = None
    scene: generated.Scene | None = field(default=None, repr=False)
    as_measured: bool = True
    either: bool = False
    tolerance: float = generated.RIGHT_ANGLE
    overlaid: bool = False
    typical: bool = True
    has_background: bool | None = None
    weight: float = 1

    def on_bands(self, bands: np.ndarray) -> "Truth":
        spectra, scene = None if self.spectra is None else self.spectra[:, bands], self.scene
        if scene is not None:
            scene = replace(scene, endmembers=spectra, background=scene.background[bands])
        return replace(self, spectra=spectra, scene=scene)

    def angles(self, endmembers: np.ndarray, background: np.ndarray) -> np.ndarray:
        """Between each reference (rows) and each of `endmembers` (columns)."""
        if self.scene is not None:
            return generated.angles_to_truth(self.scene, endmembers)
        angles = scenes.angles(endmembers + self.as_measured * background, self.spectra)
        if self.either:
            angles = np.fmin(angles, scenes.angles(endmembers, self.spectra))
        return np.nan_to_num(angles, nan=np.pi)

    def error(self, endmembers: np.ndarray, background: np.ndarray, maps: Callable) -> float:
        """At most one for a right model.

        `maps()` gives the ways to show the model, each as some pixels and their values.
        """
        if len(endmembers) not in self.counts:
            return np.inf
        if self.spectra is None and self.maps is None:
            return 0.0
        if self.scene is not None:
            partners, angles = generated.matched_angles(self.scene, endmembers)
            error = angles.max() / self.tolerance
            if error > 1 or len(endmembers) == 1 or self.maps is None:
                return error
            lost = (
                1 - generated.map_correlation(self.maps[at], x[:, partners]) for at, x in maps()
            )
            if (first := next(lost)) > 1 - generated.RIGHT_CORRELATION:
                first = min(lost)
            return max(error, first / (1 - generated.RIGHT_CORRELATION))
        errors = np.inf
        if self.spectra is not None:
            errors = self.angles(endmembers, background) / self.tolerance
        if not self.either:
            return float(errors[linear_sum_assignment(errors)].mean())
        if self.maps is None:
            return _worst_matched(errors)
        shown = (_map_errors(self.maps[pixels], found) for pixels, found in maps())
        return min(_worst_matched(np.fmin(errors, of_maps)) for of_maps in shown)


def _worst_matched(errors: np.ndarray) -> float:
    rows, columns = linear_sum_assignment(np.minimum(errors, 3) ** 4)
    return float(errors[rows, columns].max()) if len(rows) == len(errors) else np.inf


def _map_errors(references: np.ndarray, found: np.ndarray) -> np.ndarray:
    """(reference, found), from the area under the ROC curve for masks, or else the correlation."""
    if references.dtype != bool:
        count = references.shape[1]
        return (1 - np.corrcoef(references.T, found.T)[:count, count:]) / (1 - _GOOD_CORRELATION)
    inside = references.sum(axis=0)[:, None]
    ranks = references.T @ rankdata(found, axis=0) - inside * (inside + 1) / 2
    return (1 - ranks / (inside * (len(found) - inside))) / (1 - _GOOD_AREA)


Example = tuple[object, Truth]


def _is_typical(scene: generated.Scene) -> bool:
    """Dyes add up. Phases and land cover fill their pixels, and mostly lie on nothing."""
    adding = scene.layout in [layout.__name__ for layout in generated.ADDING]
    if scene.modality in ("x-ray", "eels", "reflectance"):
        return not scene.background.any() and (not adding or scene.modality != "reflectance")
    return adding or scene.modality != "fluorescence"


def _generated(kind: str, seed: int) -> Example:
    scene = generated.draw(kind, seed)
    count = len(scene.endmembers)
    return scene.cube, Truth(
        f"{kind}: {scene.family}" if kind == "easy" else kind,
        scene.modality,
        (count,),
        scene.endmembers,
        scene.amounts.reshape(-1, count) if kind in _PLAIN else None,
        scene,
        overlaid=kind in ("autofluorescence", "few channels", "buried phase", "nested dyes"),
        typical=_is_typical(scene),
        has_background=bool(scene.background.any()),
    )


def _denoised(seed: int) -> Example:
    """With its record of the former noise, or as a bare array."""
    cube, truth = _generated(("easy", "few photons", "autofluorescence")[seed % 3], 10**4 + seed)
    denoised = tvnmf.denoise(cube)
    return denoised if seed % 2 else denoised.data, replace(truth, source="denoised", maps=None)


def _of_case(source: str, case: scenes.Case, modality: str, tolerance: float = 1) -> Example:
    return case.cube, Truth(
        source,
        modality,
        (*[case.count - 1] * case.substrate, *(case.counts or [case.count])),
        case.endmembers if len(case.endmembers) else None,
        as_measured=case.with_background,
        tolerance=tolerance,
        overlaid=modality == "fluorescence",
        has_background=False if modality == "reflectance" or source in _ON_NOTHING else None,
    )


def _standard(index: int) -> Example:
    """The benchmark's made-up kinds that the generator lacks, in draws that it does not score."""
    seed = 1000 + index
    if index % 3 == 0:
        return _of_case("dc2", scenes.dc2(seed), "reflectance", 0.04)
    rng = np.random.default_rng(seed)
    if index % 3 == 1:
        return _of_case("terrain", hard_scenes.terrain(rng), "reflectance", 0.03)
    return _of_case("dim dyes", hard_scenes.counted_dyes(rng), "fluorescence", 0.135)


def _of_corpus(name: str) -> Example:
    saved = dict(np.load(data_path("corpus", f"{name}.npz")))
    maps = saved.get("maps")
    return saved["cube"], Truth(
        name.split("_")[0],
        str(saved["modality"]),
        tuple(saved["counts"].tolist()),
        saved.get("spectra"),
        None if maps is None else maps.reshape(-1, maps.shape[-1]),
        either=True,
        tolerance=_NEAR_ANGLE,
        overlaid=name.startswith("embryo"),
    )


_LABORATORY = {
    "samson": (scenes.samson, "reflectance", 0.03),
    "jasper": (scenes.jasper, "reflectance", 0.045),
    "dyes": (scenes.dyes, "fluorescence", 0.18),
    "dyes_33": (lab_scenes.dyes33, "fluorescence", 0.18),
    "dyes_summed": (partial(lab_scenes.summed_controls, 7), "fluorescence", 0.18),
    "dacite": (lab_scenes.dacite, "x-ray", 0.12),
    "core_shell": (lab_scenes.core_shell, "x-ray"),
    "worm": (lab_scenes.worm, "raman", 0.07),
    "three_stains": (lab_scenes.three_stains, "fluorescence"),
    "cartilage": (lab_scenes.cartilage, "raman"),
    "oxides": (lab_scenes.oxides, "eels"),
}


@cache
def _real_names() -> list[str]:
    return [*sorted(path.stem for path in data_path("corpus").glob("*.npz")), *_LABORATORY]


def _real(index: int) -> Example:
    """Each scene as it is, then with another seed, and then in each of `_VARIANTS`."""
    variant, place = divmod(index, len(_real_names()))
    if (name := _real_names()[place]) in _LABORATORY:
        load, *judged = _LABORATORY[name]
        cube, truth = _of_case(name.split("_")[0], load(), *judged)
        # These have exact counts and measured spectra, where the corpus has ranges and masks.
        truth = replace(truth, weight=5)
    else:
        cube, truth = _of_corpus(name)
    return (cube, truth) if variant < 2 else _VARIANTS[variant - 2](cube, truth)


def _binned(cube: np.ndarray, truth: Truth, factor: int) -> Example:
    """With fewer bands if it has many, and otherwise with fewer rows."""
    if cube.shape[-1] >= 12 * factor or len(cube) < 12:
        spectra = None if truth.spectra is None else _summed(truth.spectra, -1, factor)
        return _summed(cube, -1, factor), replace(truth, spectra=spectra)
    factor = min(factor, 3)
    rows = np.s_[factor // 2 : len(cube) // factor * factor : factor]
    return _summed(cube, 0, factor), _cropped(cube, truth, rows)[1]


def _summed(values: np.ndarray, axis: int, factor: int) -> np.ndarray:
    firsts = np.arange(values.shape[axis] // factor) * factor
    return sum(values.take(firsts + step, axis).astype(np.float32) for step in range(factor))


def _cropped(cube: np.ndarray, truth: Truth, window: object) -> Example:
    maps = truth.maps
    if maps is not None:
        maps = maps.reshape(*cube.shape[:2], -1)[window].reshape(-1, maps.shape[1])
    return cube[window], replace(truth, maps=maps)


def _with_more_noise(cube: np.ndarray, truth: Truth) -> Example:
    """Every other column, and for smooth data a tenth of their spread as noise."""
    cube, truth = _cropped(cube.astype(float), truth, np.s_[:, :: 1 + (cube.shape[1] > 60)])
    spread = np.nanmean(np.nanstd(cube, axis=(0, 1)))
    is_smooth = np.nanmean(np.abs(np.diff(cube, axis=1))) < spread / 2
    return np.random.default_rng(0).normal(cube, spread / 10) if is_smooth else cube, truth


_VARIANTS = (partial(_binned, factor=2), partial(_binned, factor=6), _with_more_noise)


def _embryo(index: int) -> Example:
    """Other embryos of the corpus's two data sets, whole and then cropped as those are."""
    folder, like, rows = (
        ("dataset1/lgl_gfp/LGL_01", "embryo_gfp", [0, 1]),
        ("dataset2/mex5_cherry/NWG0033_2", "embryo_two", [1, 2]),
        ("dataset2/mex5_cherry/NWG0033_4", "embryo_two", [1, 2]),
    )[index % 3]
    cube = np.asarray(tvnmf.read_cube(data_path("embryos", folder)).data)
    if index >= 3:
        light = cube.sum(axis=-1, dtype=float)
        y, x = np.clip(center_of_mass(light > np.quantile(light, 0.9)), 128, 384).astype(int)
        cube = cube[y - 128 : y + 128, x - 128 : x + 128]
    truth = _of_corpus(like)[1]
    return cube, replace(truth, spectra=truth.spectra[rows], maps=None, counts=(3, 2))


def _summed_controls(index: int) -> Example:
    """In turns that the benchmark does not score."""
    return _of_case("dyes", lab_scenes.summed_controls(20 + index), "fluorescence", 0.15)


def _real_denoised(index: int) -> Example:
    """The count may be off by one."""
    name = ("dyes", "dyes_33", "dacite", "worm")[index // 2]
    cube, truth = _real(_real_names().index(name))
    denoised, count = tvnmf.denoise(cube), truth.counts[0]
    truth = replace(truth, spectra=None, counts=(count - 1, count + 1, count))
    return denoised if index % 2 else denoised.data, truth


class Group(NamedTuple):
    """`make` gives each of `size` scenes. Together they count for `weight` in the fit."""

    make: Callable[[int], Example]
    size: int
    weight: float = 1


def _drawn(kind: str, size: int, weight: float) -> tuple[str, Group]:
    return kind, Group(partial(_generated, kind), size, weight)


# Kinds whose materials are nowhere pure count for less, or purity would count for too little.
GROUPS = dict(
    [
        _drawn("easy", 500, 20),
        _drawn("shaded offset", 50, 2),
        *(
            _drawn(kind, 24, 1)
            for kind in ("few photons", "strong variation", "substrate", "alike", "dark material")
        ),
        _drawn("rare material", 24, 3),
        _drawn("one material", 24, 2),
        _drawn("many materials", 6, 0.4),
        *(_drawn(kind, 24, 0.4) for kind in ("no pure pixel", "autofluorescence", "few channels")),
        *(_drawn(kind, 18, 0.3) for kind in ("buried phase", "odd offset", "nested dyes")),
    ]
) | {
    "denoised": Group(_denoised, 18, 0.4),
    "standard": Group(_standard, 45, 7),
    "real": Group(_real, 140, 12),
    "real, more embryos": Group(_embryo, 6, 0.6),
    "real, summed": Group(_summed_controls, 12, 0.8),
    "real, denoised": Group(_real_denoised, 8, 0.5),
}


def names(*groups: str, variants: bool = True) -> list[str]:
    """Each is "group:label:index"."""
    return [
        f"{group}:{_real_names()[index % len(_real_names())] if group == 'real' else ''}:{index}"
        for group in groups or GROUPS
        for index in range(GROUPS[group].size if variants else len(_real_names()))
    ]


def example(name: str) -> tuple[object, Truth, int]:
    """The cube, what is true of it, and the seed to run it with."""
    group, _, index = name.split(":")
    seed = int(index) // len(_real_names()) if group == "real" else 0
    return *GROUPS[group].make(int(index)), seed
