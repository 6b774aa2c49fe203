"""The package declares what it imports, and nothing else."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# The extras' own modules, which need not be installed.
OPTIONAL = {"napari", "napari_builtins", "rsciio", "distributed"}


def normalized(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


def imported_modules():
    for path in (ROOT / "src").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield node.module.partition(".")[0]


def test_the_dependencies_are_exactly_what_is_imported():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    modules = set(imported_modules()) - sys.stdlib_module_names - OPTIONAL - {"napari_tvnmf"}
    providers = packages_distributions()
    imported = {normalized(providers[module][0]) for module in modules}
    assert imported == set(map(normalized, project["dependencies"]))
