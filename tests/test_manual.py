"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from experiment import write_experiment

import napari_tvnmf as tvnmf
from napari_tvnmf.cli import main
from napari_tvnmf.model.settings.options import DenoiseSettings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.samples import shapes_scene

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text("utf-8") for path in (ROOT / "README.md", *ROOT.glob("docs/*.md"))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def pages_with(language):
    pages = sorted(page for page in PAGES if blocks(page, language))
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["scene", "day1", "day2"]):
        scene = shapes_scene(48, 60, seed=seed)
        tvnmf.save(scene.cube, f"{name}.hdr")
    tvnmf.save(tvnmf.Spectra(scene.endmembers, None, scene.cube.band_centers, "nm"), "library.csv")
    write_experiment(tmp_path / "experiment")
    np.save("grains.npy", np.repeat(np.arange(4), 12) * np.ones((48, 1), int))


@pages_with("python")
def test_python_examples(page, example_files):
    namespace = {}
    for code in blocks(page, "python"):
        exec(code, namespace)
    assert namespace["result"].converged


@pages_with("console")
def test_commands(page, example_files):
    for line in "".join(blocks(page, "console")).splitlines():
        prompt, command, *words = shlex.split(line)
        assert (prompt, command) == ("$", "tvnmf")
        assert main(words) == 0


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)(?:#([^)]+))?\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in PAGES[path].lower()


def test_every_page_name_and_setting_is_listed():
    for page in ROOT.glob("docs/*.md"):
        assert f"(docs/{page.name})" in PAGES[ROOT / "README.md"]
    for name in tvnmf.__all__:
        assert f"`{name}" in PAGES[ROOT / "docs/scripting.md"]
    for name, option in (DenoiseSettings.options() | UnmixSettings.options()).items():
        assert f"| {option.label} | `{name}` |" in PAGES[ROOT / "docs/widgets.md"]
    for name in PrepareSettings.options():
        assert f"`{name}`" in PAGES[ROOT / "docs/preparing.md"]
