"""Installed fonts for the letters that matplotlib's own font lacks, such as Chinese or Japanese."""

import re
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

_OWN = "DejaVu Sans"
_PLAIN = ("sans", "hei", "gothic", "pingfang", "meiryo")  # words in the names of sans-serif fonts


def font_settings(text: str) -> dict[str, Any]:
    """Return matplotlib's settings for drawing `text`."""
    fonts = _fonts_for(frozenset(letter for letter in text if not letter.isascii()))
    # matplotlib labels any font that it embeds whole as TrueType, which viewers may then refuse.
    is_truetype = all(is_truetype for _, is_truetype in fonts)
    families = [_OWN, *(name for name, _ in fonts), "sans-serif"]
    return {"font.family": families, "pdf.fonttype": 42 if is_truetype else 3}


@lru_cache(maxsize=16)
def _fonts_for(letters: frozenset[str]) -> tuple[tuple[str, bool], ...]:
    """Few fonts that have the letters between them: their names, and whether each is TrueType."""
    from matplotlib.font_manager import findfont

    missing = {letter for letter in letters if letter.isprintable()}
    missing -= _letters_in(findfont(_OWN), missing)
    offers = [(font, _letters_in(font.fname, missing)) for font in _installed()] if missing else []
    chosen = []
    while offers := [(font, has & missing) for font, has in offers if has & missing]:
        font, has = max(offers, key=lambda offer: (len(offer[1]), *_merits(offer[0])))
        chosen.append((font.name, _is_truetype(font.fname)))
        missing -= has
    return tuple(chosen)


def _installed() -> list[Any]:
    """matplotlib lists the fonts only once, so any that were installed since are added."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    for path in set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):  # bitmap fonts, and damaged ones
            fontManager.addfont(path)
    # A font of last resort has a box for every letter.
    fonts = [font for font in fontManager.ttflist if not re.search("Last ?Resort", font.name)]
    return sorted(fonts, key=lambda font: font.name)


def _letters_in(path: str, letters: set[str]) -> set[str]:
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # removed since it was listed
        return set()
    return {letter for letter in letters if font.get_char_index(ord(letter))}


def _merits(font: Any) -> tuple[bool, ...]:
    name = font.name.lower()
    return any(word in name for word in _PLAIN), _is_truetype(font.fname), "mono" not in name


def _is_truetype(path: str) -> bool:
    """The other kind of OpenType has PostScript outlines, and starts with OTTO."""
    with Path(path).open("rb") as file:
        return b"OTTO" not in file.read(512)
