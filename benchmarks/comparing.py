"""Whether numbers can be compared between samples: fold changes, controls and stains."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
from harness import data_path, named_parts
from scipy import ndimage
from skimage import color, data, filters

import napari_tvnmf as tvnmf
from napari_tvnmf.analysis.spectra.matching import paired_angles
from napari_tvnmf.analysis.spectra.stains import white_of

SEEDS = range(240, 264)
CHANGES = {"0.1 × light": 0.1, "8 × light": 8.0, "one dye × 4": np.array([4.0, 1, 1, 1])}


def dye_scene(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Photons of each dye (y, x, n), spectra that sum to one, and the detector's offset.

    The draws take turns at 6 to 32 channels, empty glass or none, and an offset or none.
    """
    rng = np.random.default_rng(seed)
    n_bands, count = (6, 16, 32)[seed % 3], int(rng.integers(3, 5))
    centers = (np.arange(count) + rng.uniform(0.3, 0.7, count)) / count
    bands = (np.arange(n_bands) + 0.5) / n_bands - centers[:, None]
    spectra = np.exp(-0.5 * (bands / np.where(bands > 0, 0.13, 0.07)) ** 2)
    fields = ndimage.gaussian_filter(rng.standard_normal((80, 80, count)), (3, 3, 0))
    fields /= fields.std()
    amounts = np.exp(0.8 * fields) / 3 if seed % 2 else np.maximum(fields - 0.3, 0)
    photons = amounts * rng.uniform(150, 600, count)
    return photons, spectra / spectra.sum(axis=1, keepdims=True), 100.0 * (seed // 2 % 2)


def recorded(photons: np.ndarray, spectra: np.ndarray, offset: float, seed: int) -> np.ndarray:
    rng = np.random.default_rng([seed, int(photons.sum())])
    counts = rng.poisson(photons @ spectra)
    return counts + rng.normal(offset, 1, counts.shape) if offset else counts


def dyes() -> Iterator[str]:
    errors: dict[str, list[tuple[float, float]]] = {}
    for seed in SEEDS:
        photons, spectra, offset = dye_scene(seed)
        count = len(spectra)
        scenes = [photons] + [photons * np.resize(x, 4)[:count] for x in CHANGES.values()]
        cubes = [recorded(scene, spectra, offset, seed) for scene in scenes]
        library = spectra / spectra.max(axis=1, keepdims=True)
        first = tvnmf.unmix(cubes[0], count, known=library)
        routes = {
            "library": [tvnmf.unmix(cube, count, known=library) for cube in cubes],
            "library, no count": [tvnmf.unmix(cube, known=library) for cube in cubes],
            "applied result": [tvnmf.unmix(cube, known=first) for cube in cubes],
            "series": tvnmf.unmix_series(cubes, count, known=library),
        }
        if not seed % 2:
            blind = tvnmf.unmix(cubes[0], count)
            routes["applied blind result"] = [tvnmf.unmix(cube, known=blind) for cube in cubes]
            routes["blind series"] = tvnmf.unmix_series(cubes, count)
        true = np.array([scene.mean(axis=(0, 1)) for scene in scenes])
        for route, results in routes.items():
            units = results[0].endmembers / np.linalg.norm(results[0].endmembers, axis=1)[:, None]
            order = (spectra @ units.T).argmax(axis=1) if "blind" in route else np.arange(count)
            ratios = np.array([x.signal.mean(axis=(0, 1))[order] for x in results]) / true
            worst = np.abs(ratios / ratios[0] - 1).max(), np.abs(ratios - 1).max()
            errors.setdefault(route, []).append(worst)
    for route, pairs in errors.items():
        fold, signal = 100 * np.max(pairs, axis=0)
        yield f"{route}, worst of {len(pairs)}: fold change {fold:.1f} %, signal {signal:.1f} %"


def thinned_readings() -> dict[float, np.ndarray]:
    """Each dye's signal in the five-dye cells with a share of their photons, over that with all."""
    folder = data_path("scenes", "dyes")
    controls = tvnmf.control_spectra({x.stem: x for x in sorted(folder.glob("control_*.lsm"))})
    counts, rng = np.asarray(tvnmf.read_cube(folder / "mixture.lsm").data), np.random.default_rng(0)
    results = {x: tvnmf.unmix(rng.binomial(counts, x), known=controls) for x in (1, 0.3, 0.1)}
    means = {share: x.signal.mean(axis=(0, 1), dtype=float) for share, x in results.items()}
    return {share: means[share] / means[1] for share in (0.3, 0.1)}


def thinned_cells() -> Iterator[str]:
    for share, read in thinned_readings().items():
        yield f"{share:.0%} of the photons read as {read.round(3)}"


def embryo_readings(red: Path, plain: Path) -> tuple[float, float, float]:
    """A14's mean GFP; and relative to A14, the others' most GFP and the unlabelled's mCherry."""
    controls, means = tvnmf.control_spectra({"GFP": [1, 0, 0], "mCherry": red}, plain), {}
    for path in data_path("embryos", "dataset2").glob("*/*"):
        cube = tvnmf.read_cube(path)
        means[path.name] = tvnmf.unmix(cube, known=controls).signal[_embryo(cube)].mean(axis=0)
    gfp, cherry, _ = means.pop("A14")
    unlabelled = max(means["1"][1], means["2"][1])
    return gfp, max(mean[0] for mean in means.values()) / gfp, unlabelled / cherry


def embryos() -> Iterator[str]:
    """Calibrated on each pair of an unlabelled and an mCherry embryo."""
    folder = data_path("embryos", "dataset2")
    for red, plain in product(sorted(folder.glob("mex5_cherry/*")), sorted(folder.glob("n2/*"))):
        gfp, others, unlabelled = embryo_readings(red, plain)
        yield (
            f"{red.name} and {plain.name}: A14's GFP {gfp:.0f}; at most {others:.1%} of that in "
            f"the others, and {unlabelled:.1%} of its mCherry in the unlabelled"
        )


def _embryo(cube: tvnmf.Cube) -> np.ndarray:
    """The largest bright patch of the autofluorescence channel."""
    smooth = ndimage.gaussian_filter(np.asarray(cube.data[..., 1], float), 4)
    patches, _ = ndimage.label(smooth > filters.threshold_otsu(smooth))
    return patches == np.bincount(patches[patches > 0]).argmax()


def generated_controls() -> Iterator[str]:
    """Cells with autofluorescence in a glowing medium, over an offset, each image with a bead."""
    angles, errors = [], []
    for seed in SEEDS:
        rng, (photons, spectra, _) = np.random.default_rng(seed), dye_scene(2 * seed)
        bands = np.linspace(0, 1, spectra.shape[1])
        glow, medium = (
            np.exp(-2 * bands) + 0.2,
            100 + 5 * np.cos(3 * bands + rng.uniform(0, 3)) ** 2,
        )
        truth, count = np.vstack([spectra, glow / glow.sum()]), len(spectra)
        distance = np.hypot(*np.indices((80, 80)) - 40.0)
        amounts = np.dstack([photons, 100 + 30 * np.cos(distance / 4)]) * (distance < 30)[..., None]
        images = []
        for labels in [*np.eye(count), np.zeros(count), np.ones(count)]:
            light = amounts * np.append(labels, 1) @ truth + medium - 100
            light[4:9, 4:9] += 3000 * rng.dirichlet(np.ones(len(bands)))
            images.append(rng.poisson(light) + rng.normal(100, 1, light.shape))
        *single, plain, sample = images
        controls = tvnmf.control_spectra(dict(zip("abcd", single, strict=False)), plain)
        angles.append(paired_angles(controls.values, truth).max())
        signal = tvnmf.unmix(sample, known=controls).signal[distance < 30].mean(axis=0)
        errors.append(np.abs(signal / amounts[distance < 30].mean(axis=0) - 1)[:count].max())
    for name, values in (("spectrum's angle", angles), ("dye's error in signal", errors)):
        yield f"worst {name}: median {np.median(values):.3f}, largest {max(values):.3f}"


def stains() -> Iterator[str]:
    picture = data.immunohistochemistry()
    absorbance = tvnmf.prepare(picture, white=white_of(picture), absorbance=True)
    maps = tvnmf.unmix(absorbance, known="H-DAB").maps.reshape(-1, 2)
    theirs = color.rgb2hed(picture)[..., [0, 2]].reshape(-1, 2)
    valid = np.isfinite(maps).all(axis=1)
    correlations = np.diag(np.corrcoef(maps[valid].T, theirs[valid].T), 2)
    yield f"correlation with rgb2hed: {correlations.round(3)}, on {valid.mean():.1%} of the pixels"


PARTS = {part.__name__: part for part in (dyes, generated_controls, thinned_cells, embryos, stains)}

if __name__ == "__main__":
    for name in named_parts(PARTS, __doc__):
        print(f"\n{name}")
        for line in PARTS[name]():
            print(line, flush=True)
