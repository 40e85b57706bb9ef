"""Parse numbers that are written with a unit, such as 85 kg, and convert between units."""

import re
import unicodedata
from collections import Counter
from typing import NamedTuple

import numpy as np


class Unit(NamedTuple):
    name: str
    measures: str  # units convert only to those that measure the same thing
    size: float


_DAY = 86_400  # seconds
_SIZES: dict[str, dict[str, float]] = {
    "time": {
        "ms msec millisecond": 1e-3,
        "s sec second": 1,
        "min minute": 60,
        "h hr hour": 3600,
        "days d day": _DAY,
        "weeks w wk week": 7 * _DAY,
        "months mo month": 365.25 / 12 * _DAY,
        "years y yr year": 365.25 * _DAY,
    },
    "mass": {
        "ng": 1e-9,
        "μg ug mcg": 1e-6,
        "mg": 1e-3,
        "g gram": 1,
        "kg Kg KG kilogram": 1e3,
        "oz ounce": 28.349523125,
        "lb": 453.59237,
    },
    "length": {
        "nm": 1e-9,
        "μm um": 1e-6,
        "mm": 1e-3,
        "cm": 1e-2,
        "m metre meter": 1,
        "km": 1e3,
        "in inch inches": 0.0254,
        "ft foot feet": 0.3048,
        "miles mi mile": 1609.344,
    },
    "volume": {"μL μl uL ul": 1e-6, "mL ml": 1e-3, "dL dl": 0.1, "L l litre liter": 1},
    "molarity": {"nM": 1e-9, "μM uM": 1e-6, "mM": 1e-3},
}
_KNOWN = {
    spelled: Unit(spellings.split()[0], measures, size)
    for measures, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelled in spellings.split()
}
_QUANTITY = re.compile(
    r"([-+−]?[.,]?\d(?:[\d.,'’\s]*\d)?(?:[eE][-+]?\d+)?)(\s*)((?:[^\W\d_]|[°℃℉])[\w°/^·]*)\.?"
)
_CODE = re.compile(r"[A-Z\d_]+|[a-z]\d*|st|nd|rd|th")  # as in 3A, 12b7 and 4th


def unit_named(spelled: str) -> Unit:
    """The unit so spelled. An unknown one converts to no other. Case matters only in symbols."""
    spelled = unicodedata.normalize("NFKC", spelled)
    word = spelled.lower().removesuffix("s") if len(spelled) > 2 else spelled
    # "mM/L" is not "mm/l", but "Rooms" is "room".
    return _KNOWN.get(spelled) or _KNOWN.get(word) or Unit(spelled, _singular(spelled), 1.0)


def _singular(spelled: str) -> str:
    is_word = len(spelled) > 2 and spelled.isalpha()
    return "1 " + (spelled.lower().removesuffix("s") if is_word else spelled)


def split_units(words: list[str], trained: str | None) -> tuple[list[str], np.ndarray, str | None]:
    """Each word's number, its factor to the column's unit (or NaN), and that unit.

    The unit is the one in training, or else the commonest. In training, only 0 may lack a unit.
    """
    parts = list(map(_split, words))
    counts = Counter(unit for _, unit in parts if unit)
    if not counts:
        return words, np.full(len(words), np.nan), None
    common = unit_named(trained) if trained else min(counts, key=lambda u: (-counts[u], u.name))

    def factor(number: str, unit: Unit | None) -> float:
        if unit is None:
            return 1.0 if trained or not number.strip("0.,") else np.nan
        return unit.size / common.size if unit.measures == common.measures else np.nan

    return [number for number, _ in parts], np.array([factor(*p) for p in parts]), common.name


def _split(word: str) -> tuple[str, Unit | None]:
    match = _QUANTITY.fullmatch(word)
    if match is None:
        return word, None
    number, space, spelled = match.groups()
    is_code = not space and spelled not in _KNOWN and _CODE.fullmatch(spelled)
    return (word, None) if is_code else (number, unit_named(spelled))
