"""What came of a run, in words."""

from collections import Counter
from collections.abc import Sequence

from napari_tvnmf.model.results import DenoiseResult, UnmixResult
from napari_tvnmf.report.plot import shortened

_VERDICTS = ("solid", "ambiguous", "doubtful", "given")


def headline(result: UnmixResult | DenoiseResult) -> str:
    """The verdicts and the residual, such as "3 materials: 2 solid, 1 doubtful; residual …"."""
    if isinstance(result, DenoiseResult):
        return f"{counted(int(result.good_bands.sum()), 'band')} denoised"
    text, counts = counted(len(result.names), "material"), Counter(result.verdicts or ())
    if counts:
        text += ": " + ", ".join(f"{counts[word]} {word}" for word in _VERDICTS if counts[word])
    if (residual := result.details.get("residual")) is not None:
        text += f"; residual {times(residual)} times the noise"
    return text


def material_lines(result: UnmixResult | DenoiseResult, only: str | None = None) -> list[str]:
    """Each material's verdict and its reason, or `only` those of one verdict."""
    if not isinstance(result, UnmixResult) or not result.verdicts or not result.reasons:
        return []
    rows = zip(result.names, result.shares, result.verdicts, result.reasons, strict=True)
    return [
        f"{shortened(name)} ({percent(share)}) is {verdict}. {reason}"
        for name, share, verdict, reason in rows
        if only in (None, verdict)
    ]


def alternative_lines(result: UnmixResult | DenoiseResult) -> list[str]:
    """One line on the other readings of the scene, if there are any."""
    if not (readings := result.details.get("alternatives")):
        return []
    which = ", of which the likeliest is" if len(readings) > 1 else ":"
    return [f"{counted(len(readings), 'alternative')}{which} {readings[0]}"]


def times(ratio: float) -> str:
    """A ratio to the digits that matter near one.

    >>> times(1.034), times(27.3)
    ('1.03', '27')
    """
    return f"{ratio:.2f}" if ratio < 10 else f"{ratio:,.0f}"


def percent(share: float) -> str:
    """A share, without calling a rare material absent.

    >>> percent(0.256), percent(0.0004)
    ('26 %', '0.04 %')
    """
    return f"{100 * share:.0f} %" if share >= 0.01 else f"{round(100 * share, 4):.1g} %"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def listed(items: Sequence[str]) -> str:
    """Items as in a sentence.

    >>> listed(["a", "b", "c"]), listed(["a"])
    ('a, b and c', 'a')
    """
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def unit_text(unit: str | None) -> str:
    return "cm⁻¹" if unit == "1/cm" else unit or ""


def number_text(value: float, digits: int) -> str:
    """A number to `digits` figures, with an exponent only if it is very large or small.

    >>> number_text(1234.5, 2), number_text(-0.5, 2), number_text(3e-9, 2)
    ('1200', '−0.5', '3e−09')
    """
    return f"{float(f'{value:.{digits}g}') + 0.0:g}".replace("-", "−")
