"""What the command line prints while it works."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from napari_tvnmf.cli import is_interruption
from napari_tvnmf.model.errors import GuessWarning, InputError
from napari_tvnmf.model.steps import Progress, Steps, finish, relayed

T = TypeVar("T")


def with_bar(steps: Steps[T], title: str, *, quiet: bool) -> T:
    """Run `steps` under a progress bar, which a log file is spared."""
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    bar = tqdm(total=1.0, bar_format=layout, leave=False, disable=quiet or None, miniters=0)

    def show(progress: Progress) -> Progress:
        bar.set_description_str(f"{title}: {progress.stage}", refresh=False)
        bar.update(min(progress.fraction, 1) - bar.n)
        return progress

    with bar, closing(relayed(steps, show)) as shown:
        return finish(shown)


@contextmanager
def plain_guesses() -> Iterator[None]:
    """Print what was guessed about known spectra and references without a line of our source."""
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if issubclass(category, GuessWarning):
            print(f"tvnmf: warning. {message}", file=sys.stderr)
        else:
            usual(message, category, *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


def report_failure(path: Path, error: Exception) -> None:
    """Say why one file failed. An error that is not the input's fault is named for a bug report."""
    if is_interruption(error):
        raise KeyboardInterrupt from error
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    print(f"{path}: failed. {cause}", file=sys.stderr)
