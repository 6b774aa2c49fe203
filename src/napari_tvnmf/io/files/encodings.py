"""Text files in whatever encoding they were saved in: Unicode, or the likeliest Windows code page.

General detectors need sentences: chardet takes "5 µm² at 20°C" for Cyrillic, and charset-normalizer
misreads short names. Here each page gives a character a cost in bits, by how usual its kind is in
that script, and the page with the shortest description of the words wins.
"""

import codecs
import locale
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TextIO

_WESTERN = "cp1252"
_SIGNS = "µ°²³¹±×Å–—·‘’“”…«»№€©®™§½\xa0"
"""Those of units and typography, which stand in any language's files."""

_WORD = re.compile(rb"[\x80-\xff][\x40-\xff]*")
# Many Chinese words are valid UTF-8 by chance, and then come out as phonetic or obsolete letters.
_OBSCURE = re.compile(r"[\u0220-\u0262\u0264-\u02af\u02e0-\u02ff\u0360-\u036f\u0460-\u047f]")
_MOST_WORDS, _LONGEST_WORD = 200, 60
_RUSSIAN_BITS = {"оеаинтсрвл": 4, "кмдпуяыьгзб": 5.5, "чйхжшюцщэфъё": 7, "іїєґўјљњћђџ": 9}
_RARE_BYTE_BITS, _UNDEFINED_BITS, _OWN_PAGE_BITS = 12, 30, 6
_UTF8_BYTE_BITS, _OBSCURE_BITS = 4, 14


class _CodePage(NamedTuple):
    """`bits` is the cost of choosing it. `usual` has the cost for ranges of two-byte codes."""

    script: str
    bits: float
    usual: tuple[tuple[bytes, float], ...] = ()


# The ranges are each standard's signs and kana, and its first level of common characters.
_PAGES = {
    _WESTERN: _CodePage("Western European", 0),
    "cp1251": _CodePage("Cyrillic", 3),
    "cp936": _CodePage(
        "simplified Chinese",
        3,
        (
            (rb"[\xa1-\xa3\xa6][\xa1-\xfe]", 9),
            (rb"[\xb0-\xd7][\xa1-\xfe]", 11.5),
            (rb"[\xd8-\xf7][\xa1-\xfe]", 16),
        ),
    ),
    "cp932": _CodePage("Japanese", 4, ((rb"[\x81-\x83].", 8), (rb"[\x88-\x98].", 11.5))),
    "cp949": _CodePage(
        "Korean", 5, ((rb"[\xa1-\xa3\xa5\xa7][\xa1-\xfe]", 9), (rb"[\xb0-\xc8][\xa1-\xfe]", 11))
    ),
    "cp950": _CodePage("traditional Chinese", 6, ((rb"[\xa1-\xa3].", 9), (rb"[\xa4-\xc6].", 12.5))),
}


# The UTF-32 marks come first, because one of them begins with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_MIXED = "napari_tvnmf.western"
_FOREIGN = re.compile(rf"[^\0-\x7f{_SIGNS}]+")
_HEAD_BYTES, _SAMPLE_BYTES = 512, 2**22


def read_text(path: Path, limit: int = -1) -> str:
    """The first `limit` bytes of a file as text, with "\\n" for every kind of line end."""
    with path.open("rb") as file:
        text = decode(file.read(limit))
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    return text.lstrip("\ufeff").rstrip("\x00\x1a")


def open_text(path: Path) -> TextIO:
    """The file, to read as `read_text` does but in parts."""
    encoding, errors = encoding_of(path)
    return path.open(encoding=encoding, errors=errors)


def encoding_of(path: Path) -> tuple[str, str]:
    """A file's encoding, and what to do with bytes that do not fit it."""
    with path.open("rb") as file:
        return _encoding(file.read(_SAMPLE_BYTES))


def decode(data: bytes) -> str:
    """Unicode as marked or detected, and otherwise the likeliest Windows code page."""
    return data.decode(*_encoding(data[:_SAMPLE_BYTES]))


def code_page_guess(path: Path, names: Sequence[str]) -> str | None:
    """What to say if any of the names came from this text file, and not as Unicode."""
    foreign = [name for name in names if _FOREIGN.search(name) and name != path.stem]
    if not foreign or not path.is_file():
        return None
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
        codec, errors = encoding_of(path)
        if errors == _MIXED and b"\0" not in head:
            data, codec = head + file.read(), _WESTERN
            runs = {name: map(str.encode, _FOREIGN.findall(name)) for name in foreign}
            foreign = [name for name in runs if any(run not in data for run in runs[name])]
    if not foreign or codec not in _PAGES:
        return None
    return (
        f"{path.name} is not Unicode, and its names are taken as {_PAGES[codec].script}, such as "
        f"{foreign[0]!r}. If they look wrong, save the file as UTF-8."
    )


def _encoding(sample: bytes) -> tuple[str, str]:
    head = sample[:_HEAD_BYTES]
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding, "replace"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le", "replace"
    page = _WESTERN if b"\0" in head.rstrip(b"\0") else _likeliest_page(sample)
    return ("utf-8", _MIXED) if page == _WESTERN else (page, "replace")


def _as_western(error: Any) -> tuple[str, int]:
    """Byte by byte, because a header may have been written in one and edited in the other."""
    return error.object[error.start : error.end].decode(_WESTERN, "replace"), error.end


def _likeliest_page(data: bytes) -> str:
    """The codec for `data`. `_WESTERN` also stands for UTF-8, and for a mixture of the two.

    >>> _likeliest_page("Кварц,Слюда".encode("cp1251")), _likeliest_page("长石,云母".encode("gbk"))
    ('cp1251', 'cp936')
    """
    if data.isascii():
        return _WESTERN
    spans = (match.span() for match in islice(_WORD.finditer(data), _MOST_WORDS))
    words = {data[max(start - 1, 0) : min(end, start + _LONGEST_WORD)] for start, end in spans}
    if all(map(_is_utf8, words)) and not any(map(_obscure, words)):
        return _WESTERN

    def bits(codec: str) -> float:
        choice = _PAGES[codec].bits - _OWN_PAGE_BITS * (codec == locale.getencoding() != _WESTERN)
        return choice + sum(_word_bits(word, codec) for word in words)

    return min(_PAGES, key=bits)


def _is_utf8(word: bytes) -> bool:
    """It may have been cut short."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(word)
    except UnicodeDecodeError:
        return False
    return True


def _obscure(word: bytes) -> int:
    return len(_OBSCURE.findall(word.decode(errors="ignore")))


def _word_bits(word: bytes, codec: str) -> float:
    if codec == _WESTERN and _is_utf8(word):
        return _UTF8_BYTE_BITS * sum(byte > 127 for byte in word) + _OBSCURE_BITS * _obscure(word)
    text = f" {word.decode(codec, 'replace')} "
    triples = zip(text, text[1:], text[2:], strict=False)
    return sum(_bits(*triple, codec) for triple in triples if not triple[1].isascii())


def _bits(before: str, letter: str, after: str, codec: str) -> float:
    latin_neighbours = sum(other.isascii() and other.isalpha() for other in (before, after))
    if letter == "\ufffd":
        return _UNDEFINED_BITS
    if usual := _PAGES[codec].usual:
        code = letter.encode(codec, "replace")
        costs = (bits for form, bits in usual if re.fullmatch(form, code, re.DOTALL))
        return next(costs, _RARE_BYTE_BITS * len(code)) + 3 * latin_neighbours
    if letter in _SIGNS:
        return 5 + 4 * (not before.isascii())
    odd_capital = 8 * (letter.isupper() and before.islower())
    if codec == _WESTERN:
        # Accented letters stand among plain ones, as those of other scripts do not.
        bits = 6 + letter.isupper() + 2 * (not before.isascii()) + 4 * (not latin_neighbours)
        return bits + odd_capital if letter.isalpha() else _RARE_BYTE_BITS
    costs = (bits for letters, bits in _RUSSIAN_BITS.items() if letter.lower() in letters)
    return next(costs, _RARE_BYTE_BITS) + letter.isupper() + odd_capital + 8 * latin_neighbours


codecs.register_error(_MIXED, _as_western)
