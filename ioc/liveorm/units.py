"""The units of BPMs and correctors, in the spellings that control systems and files use."""

import re

from liveorm.errors import InputError

_WORDS = {
    "m": r"met(?:er|re)s?",
    "rad": r"rad(?:ian)?s?",
    "A": r"a|amp(?:[eè]re)?s?",
    "Hz": r"hz|hertz",
    "V": r"volts?",
}
_POWERS = {"p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "": 0, "k": 3, "M": 6, "G": 9}
_PREFIX_WORDS = {"nano": "n", "micro": "u", "milli": "m", "kilo": "k", "K": "k", "mega": "M"}
_WHOLE_WORDS = {"micron": "um", "microns": "um", "mm": "mm", "um": "um", "mrad": "mrad"}
_WHOLE_WORDS |= {"urad": "urad", "count": "counts", "counts": "counts"}


def normalise(unit: str) -> str:
    """One spelling for each unit: `µm` and `micron` are `um`, `(Ampere)` is `A`."""
    prefix, base = _parse(unit)
    return prefix + base


def is_known(unit: str) -> bool:
    """Whether this is a length, an angle, a current, a voltage or a frequency."""
    return _parse(unit)[1] in _WORDS


def convertible(source: str, target: str) -> bool:
    """Whether two units measure the same thing. An unknown unit agrees only with itself."""
    return _parse(source)[1].casefold() == _parse(target)[1].casefold()


def factor(source: str, target: str) -> float:
    """What a value in `source` is multiplied by to be in `target`. Raises `InputError`."""
    if not convertible(source, target):
        raise InputError(f"{source} cannot be converted to {target} without a calibration")
    return 10.0 ** (_POWERS[_parse(source)[0]] - _POWERS[_parse(target)[0]])


def split_ratio(unit: str) -> tuple[str, str]:
    """The BPM unit and the corrector unit of a response, such as `(mm)/(Ampere)`."""
    parts = [normalise(part) for part in re.split(r"/| per ", unit)]
    if len(parts) != 2 or not all(parts):
        raise InputError(f"expected a unit such as m/rad or mm/A, not {unit!r}")
    return parts[0], parts[1]


def _parse(unit: str) -> tuple[str, str]:
    text = re.sub("[µμ]", "u", unit.strip(" \t\xa0()[]"))
    text = _WHOLE_WORDS.get(text.lower(), text)
    for spelled, prefix in ({key: key for key in _POWERS} | _PREFIX_WORDS).items():
        head, rest = text[: len(spelled)], text[len(spelled) :]
        if spelled == (head.lower() if len(spelled) > 1 else head):
            for base, words in _WORDS.items():
                if rest == base or re.fullmatch(words, rest, re.I):
                    return prefix, base
    return "", text
