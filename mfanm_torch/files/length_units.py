"""Units of length in lower-case text: on a number, in a heading, or declared by a title."""

import re
import warnings
from collections.abc import Iterable

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254}
_NAMES = {
    "m": "m|met(?:re|er)s?",
    "cm": "cm|centimet(?:re|er)s?",
    "mm": "mm|millimet(?:re|er)s?",
    "um": "[u\u03bc]m|microns?|micromet(?:re|er)s?",
    "in": "in|inch(?:es)?",
}
UNIT = "|".join(_NAMES.values())
LENGTH = re.compile(rf"([+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?)\s*({UNIT})?")
# What a file calls its elements or their places.
SUBJECT = (
    r"pos|positions?|coords?|coordinates?|loc|locations?|points?|geometry|layout|array|xyz"
    r"|mics?|microphones?|elements?|antennas?|sensors?|distances?|offsets?|rx|tx"
)
_OTHER_UNIT = r"ft|feet|foot|yd|yards?|mils?|[dkn]m|(?:half.)?(?:wavelengths?|lambdas?)|\u03bb"
_DECLARATION = re.compile(
    rf"(?:^|\b(?:{SUBJECT}|board|units?|values|numbers|all|dimensions|lengths|[xyz])\b)"
    r"(?:\W+(?:are|is|all|given|measured))*\W*(?:in\W+(?:units of )?)?"
    rf"\b({UNIT}|{_OTHER_UNIT})\W*$"
)
# "4 cm" is a length of its own, and says nothing about the table.
_QUANTITY = re.compile(rf"\d[ -]?(?:{UNIT})\b")


def words_of(text: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", text)


def unit_named(word: str) -> str | None:
    word = word.strip("()[]. ")
    return next((unit for unit, names in _NAMES.items() if re.fullmatch(names, word)), None)


def is_unit(word: str) -> bool:
    """Whether it is a unit of length, even one that is not read."""
    return bool(unit_named(word) or re.fullmatch(_OTHER_UNIT, word))


def known_unit(word: str) -> str:
    if unit := unit_named(word):
        return unit
    raise ValueError(f"{word[:40]!r} is no unit among {', '.join(METRES)}")


def inches_spelled(text: str) -> str:
    """`text` with "in" for each inch mark that follows a number, or stands alone or in brackets."""
    return re.sub(r"(^|[\d.] ?|[(\[])(?:\"|''|\u201d|\u2032\u2032)(?=$|[)\]])", r"\1in", text)


def agreed(*units: str | None) -> str | None:
    named = list(dict.fromkeys(filter(None, units)))
    if len(named) > 1:
        raise ValueError(f"gives positions both in {named[0]} and in {named[1]}")
    return named[0] if named else None


def unit_of_notes(notes: Iterable[str], given: str | None) -> str | None:
    """The unit that titles and comments declare, as in "positions in mm", unless one is `given`."""
    declared, mentioned = set(), set()
    for note in notes:
        note = _QUANTITY.sub("0", inches_spelled(note).replace("_", " "))
        for clause in re.split(r"[,;]|\. ", note):
            if match := _DECLARATION.search(clause.strip()):
                declared.add(unit_named(match[1]) or match[1])
        named = (word for word in words_of(note.replace("(in)", "inch")) if word != "in")
        mentioned |= {unit for word in named if (unit := unit_named(word))}
    if given:
        if others := sorted(declared - {given}):
            warnings.warn(
                f"reading the positions in {given}, although their file says {others[0]}",
                stacklevel=2,
            )
        return given
    if len(declared) == 1:
        return known_unit(declared.pop())
    if doubtful := sorted(declared or mentioned - {"m"}):
        raise ValueError(
            f"mentions {' and '.join(doubtful)}, but does not plainly give the positions' unit: "
            "pass --position-unit, or add a line such as '# unit: mm'"
        )
    return None
