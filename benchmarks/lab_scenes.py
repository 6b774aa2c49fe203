"""Real scenes from microscopes, with their references. Those without one have no endmembers."""

import numpy as np
import tifffile
from harness import data_path
from scenes import Case, dye_controls, lambda_stack

import napari_tvnmf as tvnmf


def _cube(name: str) -> np.ndarray:
    return np.asarray(tvnmf.read_cube(data_path("lab", name)).data)


def _reference(folder: str) -> np.ndarray:
    return np.load(data_path("lab", folder, "reference.npz"))["endmembers"]


def _stack(folder: str) -> np.ndarray:
    return np.dstack([tifffile.imread(f) for f in sorted(data_path("lab", folder).glob("*.tif"))])


def _unlabelled(cube: np.ndarray, *counts: int) -> Case:
    return Case(cube, np.empty((0, cube.shape[-1])), counts=counts)


def dacite() -> Case:
    return Case(_cube("dacite/short_scan.bcf"), _reference("dacite"), counts=(5, 6))


def core_shell() -> Case:
    """Only the core is scored."""
    core = _reference("core_shell")[:1]
    cube = _cube("core_shell/core_shell.hspy")
    return Case(cube, core, with_background=False, counts=(3,), substrate=True)


def worm() -> Case:
    return Case(_stack("worm/stack"), _reference("worm"))


def dyes33() -> Case:
    return Case(lambda_stack("lab", "dyes33/mixture.lsm"), dye_controls().mean(axis=(1, 2)))


def summed_controls(seed: int) -> Case:
    """The five single-dye images added up, each after a random quarter-turn."""
    rng, controls = np.random.default_rng(seed), dye_controls()
    cube = sum(np.rot90(control, rng.integers(4)).astype(np.uint16) for control in controls)
    return Case(cube, controls.mean(axis=(1, 2)))


def three_stains() -> Case:
    return _unlabelled(_stack("three_stains"), 3)


def cartilage() -> Case:
    saved = np.load(data_path("lab", "cartilage/cube.npz"))
    raw = tvnmf.Cube(saved["cube"], saved["wavenumber"], "1/cm")
    return _unlabelled(np.asarray(tvnmf.prepare(raw, baseline="linear").data), 3)


def oxides() -> Case:
    raw = tvnmf.read_cube(data_path("lab", "oxides/line_scan.hspy"))
    return _unlabelled(np.asarray(tvnmf.prepare(raw, baseline="power-law").data), 2)


def made(name: str) -> Case:
    """One of the draws of a made-up kind that come with the real scenes."""
    saved = np.load(data_path("lab", "made", f"{name}.npz"))
    return Case(saved["cube"], saved["endmembers"].astype(float), with_background=False)
