"""The errors that a user can cause and mend."""

from collections.abc import Sequence


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause and the remedy."""


class AmbiguousFileError(InputError):
    """A file holds several arrays that could be meant.

    Attributes
    ----------
    candidates
        Their names. Pass one of them as `variable`.
    """

    def __init__(self, message: str, candidates: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.candidates = tuple(candidates)


class GuessWarning(UserWarning):
    """A file did not say how it is laid out, and was read by a guess that may be wrong."""


def refusal_behind(error: BaseException) -> OSError | None:
    """The system's error that led to `error`, unless an `InputError` explains it already."""
    if isinstance(error, InputError):
        return None
    # A library may fail in another way as it tidies up after the refusal.
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OSError):
        cause = cause.__context__
    return cause
