"""A file's notes as text, numbers or XML, however they were stored."""

from typing import Any
from xml.etree import ElementTree

import numpy as np

from napari_tvnmf.io.files.encodings import decode
from napari_tvnmf.model.errors import InputError
from napari_tvnmf.model.numbers import parse_number


def as_text(value: Any) -> str:
    """An attribute as text, however it was stored; empty if it is not text."""
    if isinstance(value, np.ndarray | list) and np.size(value) == 1:
        value = np.ravel(value)[0]
    if isinstance(value, bytes):
        value = decode(value)
    return value.strip("\x00 \n") if isinstance(value, str) else ""


def as_numbers(value: Any) -> list[float]:
    """An attribute as numbers, however it was stored; empty if it is not numeric."""
    if text := as_text(value):
        return [] if (number := parse_number(text)) is None else [number]
    try:
        return [] if value is None else np.asarray(value).astype(float).ravel().tolist()
    except (TypeError, ValueError):
        return []


def check_no_entities(text: str, where: str) -> None:
    """Refuse XML that declares entities, which could pull in other files or grow without bound."""
    if "<!ENTITY" in text:
        raise InputError(
            f"The XML in {where} declares entities, which are not read. Export the file again."
        )


def parse_xml(text: str, where: str) -> ElementTree.Element:
    """The root element. `where` names the file in an error."""
    check_no_entities(text, where)
    try:
        return ElementTree.fromstring(text.strip())
    except ElementTree.ParseError as error:
        raise InputError(
            f"The XML in {where} is damaged ({error}). Export the file again."
        ) from None
