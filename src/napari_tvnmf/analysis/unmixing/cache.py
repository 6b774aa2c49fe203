"""What one unmixing of a cube can hand to the next."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from napari_tvnmf.model.steps import Steps

T = TypeVar("T")

_KEPT_A_STAGE = 3


class UnmixCache:
    """The last few outcomes of each stage. It is for one cube and mask, and one run at a time."""

    def __init__(self) -> None:
        self._stages: dict[str, dict[Hashable, Any]] = {}

    def get(
        self, stage: str, key: Hashable, make: Callable[[], Steps[T]], kept: int = _KEPT_A_STAGE
    ) -> Steps[T]:
        """The outcome for `key`, which must hold all that the outcome depends on."""
        outcomes = self._stages.setdefault(stage, {})
        outcome: T = outcomes.pop(key) if key in outcomes else (yield from make())
        self._stages[stage] = dict([*outcomes.items(), (key, outcome)][-kept:])
        return outcome
