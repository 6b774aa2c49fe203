"""Which Windows code page the few words in a file of numbers were written in.

General detectors need sentences: chardet takes "5 µm² at 20°C" for Cyrillic, and charset-normalizer
misreads short names. Here each page gives a character a cost in bits, by how usual its kind is in
that script, and the page with the shortest description of the words wins.
"""

import codecs
import locale
import re
from itertools import islice
from typing import NamedTuple

WESTERN = "cp1252"
SIGNS = "µ°²³¹±×Å–—·‘’“”…«»№€©®™§½\xa0"
"""Those of units and typography, which stand in any language's files."""

_WORD = re.compile(rb"[\x80-\xff][\x40-\xff]*")
# Many Chinese words are valid UTF-8 by chance, and then come out as phonetic or obsolete letters.
_OBSCURE = re.compile(r"[\u0220-\u0262\u0264-\u02af\u02e0-\u02ff\u0360-\u036f\u0460-\u047f]")
_MOST_WORDS, _LONGEST_WORD = 200, 60
_RUSSIAN_BITS = {"оеаинтсрвл": 4, "кмдпуяыьгзб": 5.5, "чйхжшюцщэфъё": 7, "іїєґўјљњћђџ": 9}
_RARE_BYTE_BITS, _UNDEFINED_BITS, _OWN_PAGE_BITS = 12, 30, 6
_UTF8_BYTE_BITS, _OBSCURE_BITS = 4, 14


class CodePage(NamedTuple):
    """`bits` is the cost of choosing it. `usual` has the cost for ranges of two-byte codes."""

    script: str
    bits: float
    usual: tuple[tuple[bytes, float], ...] = ()


# The ranges are each standard's signs and kana, and its first level of common characters.
PAGES = {
    WESTERN: CodePage("Western European", 0),
    "cp1251": CodePage("Cyrillic", 3),
    "cp936": CodePage(
        "simplified Chinese",
        3,
        (
            (rb"[\xa1-\xa3\xa6][\xa1-\xfe]", 9),
            (rb"[\xb0-\xd7][\xa1-\xfe]", 11.5),
            (rb"[\xd8-\xf7][\xa1-\xfe]", 16),
        ),
    ),
    "cp932": CodePage("Japanese", 4, ((rb"[\x81-\x83].", 8), (rb"[\x88-\x98].", 11.5))),
    "cp949": CodePage(
        "Korean", 5, ((rb"[\xa1-\xa3\xa5\xa7][\xa1-\xfe]", 9), (rb"[\xb0-\xc8][\xa1-\xfe]", 11))
    ),
    "cp950": CodePage("traditional Chinese", 6, ((rb"[\xa1-\xa3].", 9), (rb"[\xa4-\xc6].", 12.5))),
}


def likeliest_page(data: bytes) -> str:
    """The codec for `data`. `WESTERN` also stands for UTF-8, and for a mixture of the two.

    >>> likeliest_page("Кварц,Слюда".encode("cp1251")), likeliest_page("长石,云母".encode("gbk"))
    ('cp1251', 'cp936')
    """
    if data.isascii():
        return WESTERN
    spans = (match.span() for match in islice(_WORD.finditer(data), _MOST_WORDS))
    words = {data[max(start - 1, 0) : min(end, start + _LONGEST_WORD)] for start, end in spans}
    if all(map(_is_utf8, words)) and not any(map(_obscure, words)):
        return WESTERN

    def bits(codec: str) -> float:
        choice = PAGES[codec].bits - _OWN_PAGE_BITS * (codec == locale.getencoding() != WESTERN)
        return choice + sum(_word_bits(word, codec) for word in words)

    return min(PAGES, key=bits)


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
    if codec == WESTERN and _is_utf8(word):
        return _UTF8_BYTE_BITS * sum(byte > 127 for byte in word) + _OBSCURE_BITS * _obscure(word)
    text = f" {word.decode(codec, 'replace')} "
    triples = zip(text, text[1:], text[2:], strict=False)
    return sum(_bits(*triple, codec) for triple in triples if not triple[1].isascii())


def _bits(before: str, letter: str, after: str, codec: str) -> float:
    latin_neighbours = sum(other.isascii() and other.isalpha() for other in (before, after))
    if letter == "\ufffd":
        return _UNDEFINED_BITS
    if usual := PAGES[codec].usual:
        code = letter.encode(codec, "replace")
        costs = (bits for form, bits in usual if re.fullmatch(form, code, re.DOTALL))
        return next(costs, _RARE_BYTE_BITS * len(code)) + 3 * latin_neighbours
    if letter in SIGNS:
        return 5 + 4 * (not before.isascii())
    odd_capital = 8 * (letter.isupper() and before.islower())
    if codec == WESTERN:
        # Accented letters stand among plain ones, as those of other scripts do not.
        bits = 6 + letter.isupper() + 2 * (not before.isascii()) + 4 * (not latin_neighbours)
        return bits + odd_capital if letter.isalpha() else _RARE_BYTE_BITS
    costs = (bits for letters, bits in _RUSSIAN_BITS.items() if letter.lower() in letters)
    return next(costs, _RARE_BYTE_BITS) + letter.isupper() + odd_capital + 8 * latin_neighbours
