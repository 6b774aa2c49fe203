"""The `tvnmf` command. It needs no display and no Qt, except for `tvnmf demo`."""

import argparse
import io
import signal
import sys
import threading
from collections.abc import Sequence
from importlib.util import find_spec

from napari_tvnmf.model.errors import InputError

FAILED, INTERRUPTED = 1, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0 for success, 1 if anything failed, 2 for wrong usage."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if argv is None and threading.current_thread() is threading.main_thread():
        # A batch system's request to stop cleans up just as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        from napari_tvnmf.cli.arguments import build_parser

        return 0 if _run(build_parser().parse_args(argv)) else FAILED
    except InputError as error:
        print(f"tvnmf: {error}", file=sys.stderr)
        return FAILED
    except (KeyboardInterrupt, Exception) as error:
        if not is_interruption(error):
            raise
        print("\ntvnmf: stopped. Run it again to go on from here.", file=sys.stderr)
        return INTERRUPTED


def is_interruption(error: BaseException | None) -> bool:
    """Whether Ctrl-C is behind an error. A library that is being imported may disguise it."""
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    return error is not None


def _run(arguments: argparse.Namespace) -> bool:
    if arguments.command == "info":
        from napari_tvnmf.cli.info import describe_files

        return describe_files(arguments)
    if arguments.command == "demo":
        if find_spec("napari") is None:
            raise InputError(
                "The demo needs napari and Qt. Install napari-tvnmf with its extra [all]."
            )
        from napari_tvnmf.gui.demo import run_demo

        run_demo()
        return True
    from napari_tvnmf.cli.batch import run_batch
    from napari_tvnmf.cli.console import plain_guesses

    with plain_guesses():
        return run_batch(arguments)
