"""The command line's grammar, built from the options' declarations."""

import argparse
import glob
from pathlib import Path
from typing import Any

from napari_tvnmf.io.formats.envi.reader import BINARY_SUFFIXES
from napari_tvnmf.model.settings.options import DenoiseSettings, Option, Settings, UnmixSettings
from napari_tvnmf.model.settings.preparation import PrepareSettings
from napari_tvnmf.model.version import __version__

SETTINGS: dict[str, type[DenoiseSettings | UnmixSettings]] = {
    "denoise": DenoiseSettings,
    "unmix": UnmixSettings,
}
_FORMATS = {"denoise": ("hdr", "tif", "pdf"), "unmix": ("hdr", "tif", "csv", "sli", "svg", "pdf")}
_EXPORTS = _FORMATS | {"unmix": (*_FORMATS["unmix"], "signal", "residual", "dominant", "composite")}


def build_parser() -> argparse.ArgumentParser:
    # Abbreviated flags would stop working as soon as a later release added a similar one.
    parser = argparse.ArgumentParser(
        "tvnmf", description="Denoise and unmix hyperspectral cubes.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    unmix = command("unmix", "Find the materials in each cube and map them.")
    _add_batch(unmix, "unmix")
    unmix.add_argument(
        "--known",
        type=Path,
        action="append",
        metavar="FILE",
        help="Spectra to hold fixed, a saved unmixing to apply, or the stains H&E or H-DAB. "
        "Repeat it for several.",
    )
    unmix.add_argument(
        "--shared", action="store_true", help="Learn one set of endmembers from all the files."
    )
    unmix.add_argument(
        "--labels",
        metavar="FILE",
        help="An image of numbered regions, to measure the maps in and write as a table. "
        "{name} stands for each input's name.",
    )
    _add_batch(command("denoise", "Remove the noise from each cube."), "denoise")
    _add_inputs(command("info", "Describe cubes, spectra and saved results."))
    command("demo", "Open napari with a sample unmixed.")
    return parser


def input_files(arguments: argparse.Namespace) -> list[Path]:
    """The files named, an ENVI pair counting as one. Windows' shells leave wildcards to us."""
    paths = []
    for name in arguments.files:
        matches = [] if Path(name).exists() else sorted(glob.glob(name))  # noqa: PTH207
        paths += [Path(match) for match in matches or [name]]
    named = {path.resolve(): path for path in paths}

    def has_named_header(path: Path) -> bool:
        headers = {path.with_suffix(".hdr"), path.with_name(f"{path.name}.hdr")}
        return path.suffix.lower() in BINARY_SUFFIXES and not headers.isdisjoint(named)

    return [path for full, path in named.items() if not (full.is_file() and has_named_header(full))]


def given_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were set on the command line."""
    names = _options(SETTINGS[arguments.command])
    return {name: getattr(arguments, name) for name in names if hasattr(arguments, name)}


def _options(settings: type[Settings]) -> dict[str, Option]:
    # The reader takes the spectral axis, and gives a cube whose bands are last.
    return {name: item for name, item in settings.options().items() if name != "spectral_axis"}


def _add_inputs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE")
    parser.add_argument("--variable", help="The array to read, in a file that holds several.")
    parser.add_argument(
        "--spectral-axis",
        type=int,
        metavar="AXIS",
        help=Settings.options()["spectral_axis"].help + " Only needed where a file does not say.",
    )


def _add_batch(parser: argparse.ArgumentParser, command: str) -> None:
    _add_inputs(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="A folder for the results. For one input, a name that ends in .zarr or in one of "
        "the export formats will do too.",
    )
    parser.add_argument(
        "--export",
        action="append",
        default=[],
        choices=_EXPORTS[command],
        help="Write this too; pdf is the report. Repeat it for several.",
    )
    parser.add_argument(
        "--mask",
        metavar="FILE",
        help="An image that is not zero at the pixels to use. {name} stands for each input's name.",
    )
    parser.add_argument(
        "--settings", type=Path, metavar="FILE", help="Settings saved from the widget."
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="Redo and replace finished outputs."
    )
    parser.add_argument(
        "--scheduler", metavar="ADDRESS", help="A dask.distributed scheduler to run the tiles on."
    )
    parser.add_argument("-q", "--quiet", action="store_true", help="Print only problems.")
    parser.set_defaults(formats=("zarr", *_FORMATS[command]), exports=_EXPORTS[command])
    parser.set_defaults(known=None, labels=None, shared=False)

    _add_options(parser, "preparation", PrepareSettings.options())
    _add_options(parser, "settings", _options(SETTINGS[command]))


def _add_options(parser: argparse.ArgumentParser, title: str, options: dict[str, Option]) -> None:
    group = parser.add_argument_group(title, "These overrule those of --settings.")
    for name, option in options.items():
        flags = ["-n"] * (name == "n_endmembers") + ["--" + name.replace("_", "-")]
        shown = "" if option.default in (None, (), False) else f" Default: {option.default}."
        group.add_argument(
            *flags, default=argparse.SUPPRESS, help=option.help + shown, **_parsing(option)
        )


def _parsing(option: Option) -> dict[str, Any]:
    by_kind: dict[str, dict[str, Any]] = {
        "integer": {"type": int, "metavar": "N"},
        "number": {"type": float, "metavar": "X"},
        "flag": {"action": argparse.BooleanOptionalAction},
        "choice": {"choices": option.choices},
        "weights": {"type": float, "nargs": 2, "metavar": ("SPATIAL", "SPECTRAL")},
        "ranges": {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH"), "action": "append"},
        "range": {"type": float, "nargs": 2, "metavar": ("LOW", "HIGH")},
        "reference": {"type": _number_or_name, "metavar": "FILE|auto|X"},
    }
    return by_kind[option.kind]


def _number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
