"""The kind of data that a file's own words name: one of the choices of `unmix`'s `modality`."""

import re

# In order of trust, so that X-ray fluorescence is not taken for light.
_WORDS = {
    "eels": r"eels|energy ?loss",
    "absorbance": r"absorbances?|optical density|xanes|nexafs|stxm|x ?ray absorption",
    "x-ray": r"eds|edxs?|[uµμ]?xrf|x ?ray fluorescence|^x ray$",
    "raman": r"raman(shift)?|rel (1 cm|cm 1)",
    "reflectance": r"reflectances?|radiances?|rrs",
    "fluorescence": r"(epi|auto)?fluorescence|(photo|cathodo|electro)?luminescence",
}
# Dyes, fluorescent proteins and the filters that are named after them.
_DYES = (
    r"dapi|hoechst|fitc|tritc|texas ?red|draq|rhodamine?|fluorescein|phalloidin|mitotracker|sytox"
    r"|apc|percp|(e|sf|m|tag)?[bcgyr]fp|m(cherry|scarlet|orange|turquoise|venus|kate|neongreen|citrine)|tdtomato"
    r"|dsred|cy ?[2357]|(alexa( ?fluor)?|af|atto|dylight|opal|cf|bv) ?\d{3}"
)


def modality_in(*texts: str | None) -> str | None:
    """Return the modality that the first telling one of `texts` names.

    >>> modality_in("counts", "Surface_Reflectance"), modality_in("X-ray fluorescence map")
    ('reflectance', 'x-ray')
    >>> modality_in("Raman and photoluminescence"), modality_in("wheels") is None
    (None, True)
    """
    for text in filter(None, texts):
        words, found = _words(text), []
        for modality, pattern in _WORDS.items():
            words, count = re.subn(rf"(?<![a-z])({pattern})(?![a-z])", "", words)
            found += [modality] * bool(count)
        if found:
            return found[0] if len(found) == 1 else None
    return None


def dye_in(name: str) -> str | None:
    """Return the dye that a channel or a file is named after.

    >>> dye_in("AF488-T2"), dye_in("exp_w2mCherry"), dye_in("red")
    ('af488', 'mcherry', None)
    """
    match = re.search(rf"(?<![a-z])({_DYES})(?![a-z])", _words(name))
    return match[0] if match else None


def _words(text: str) -> str:
    return re.sub(r"[\W_]+", " ", text[:2000]).casefold()
