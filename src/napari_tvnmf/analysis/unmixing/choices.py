"""The record of what the automatic mode chose, and why."""

import logging

_LOG = logging.getLogger("napari_tvnmf")


class Choices(list[str]):
    """Plain sentences, each of which is logged as it is made."""

    def note(self, sentence: str) -> None:
        _LOG.info(sentence)
        self.append(sentence)
