"""Finds a ring's devices among the rows, or the columns, of a file."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from liveorm.devices import Devices
from liveorm.errors import InputError
from liveorm.files.matrix import planes_of

Keys = Sequence[Hashable]


class Match(NamedTuple):
    """Where each wanted device is in the file: None where it is missing."""

    positions: list[int | None]
    by: str

    @property
    def found(self) -> list[int]:
        """The positions of those that are there."""
        return [position for position in self.positions if position is not None]


def by_identity(wanted: Devices, offered: Devices, kind: str) -> Match | None:
    """Match by whichever of PVs, names and device lists finds the most. None if none finds any."""
    best, doubt = None, None
    for by, own, other in _identities(wanted, offered):
        try:
            match = Match(_look_up(wanted, offered, own, other, kind), by)
        except InputError as error:
            doubt = doubt or error
            continue
        if len(match.found) > (len(best.found) if best else 0):
            best = match
        if len(match.found) == wanted.count:
            break
    if best is None and doubt is not None:
        raise doubt
    return best


def by_position(wanted: Devices, offered: Devices) -> Match | None:
    """Match in order, plane by plane where both sides know planes. None if the counts differ."""
    own, other = planes_of(wanted), planes_of(offered)
    if not {"x", "y"} & set(other) or "" in own:
        spare_rf = offered.count != wanted.count and "rf" not in own
        pool = [k for k, plane in enumerate(other) if not (spare_rf and plane == "rf")]
        if len(pool) == wanted.count:
            return Match(list(pool), "position")
        if "rf" not in other or "rf" not in own or own.index("rf") != wanted.count - 1:
            return None
    positions: list[int | None] = [None] * wanted.count
    by = "position"
    for plane in dict.fromkeys(own):
        places = [k for k in range(wanted.count) if own[k] == plane]
        pool = [k for k in range(offered.count) if other[k] == plane]
        if plane == "rf" and not pool:
            continue
        if len(pool) != len(places):
            family, pool = _family_of_size(offered, pool, len(places))
            if not pool:
                return None
            by = f"position in the family {family}"
        for place, position in zip(places, pool, strict=True):
            positions[place] = position
    return Match(positions, by)


def has_own_names(devices: Devices) -> bool:
    """Whether the names say more than the PVs do, and more than `BPM_1`, `BPM_2` and so on."""
    if devices.names in (None, devices.pvs):
        return False
    seen = Counter[tuple[str, str]]()
    for name, plane in zip(devices.names or (), planes_of(devices), strict=True):
        family, _, number = name.rpartition("_")
        seen[family, plane] += 1
        if number != str(seen[family, plane]):
            return True
    return False


def label(devices: Devices, k: int) -> str:
    """How a message names a device."""
    if names := devices.names or devices.pvs:
        return names[k]
    return "[{},{}]".format(*devices.device_list[k]) if devices.device_list else f"no. {k + 1}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """The first few of many names."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def within(parts: Sequence[str], wholes: Sequence[str]) -> list[str | None]:
    """For each of `wholes`, the only one of `parts` that it holds between punctuation, if any."""
    known = {_words(part): part for part in parts}
    lengths = {len(words) for words in known if words}
    found: list[str | None] = []
    for words in map(_words, wholes):
        runs = {words[k : k + length] for length in lengths for k in range(len(words) - length + 1)}
        hits = [known[run] for run in runs if run in known]
        found.append(hits[0] if len(hits) == 1 else None)
    return found


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", name.casefold()))


def _identities(wanted: Devices, offered: Devices) -> Iterator[tuple[str, Keys, Keys]]:
    for own in (wanted.pvs, wanted.names):
        for other in (offered.pvs, offered.names):
            if own and other:
                yield "name", [name.removesuffix(".VAL") for name in own], other
    if wanted.device_list and offered.device_list:
        yield "device list", wanted.device_list, offered.device_list
    for own in (wanted.names, wanted.pvs):
        if own and offered.names:
            parts = within(offered.names, own)
            # A part that several devices hold is a prefix or a sector, not a device's name.
            shared = Counter(zip(parts, planes_of(wanted), strict=True))
            distinct = all(count == 1 for (part, _), count in shared.items() if part)
            if distinct and parts.count(None) <= len(parts) / 2:
                yield "the names within their own", parts, offered.names


def _look_up(
    wanted: Devices, offered: Devices, own: Keys, other: Keys, kind: str
) -> list[int | None]:
    planes, places = planes_of(offered), defaultdict[Hashable, list[int]](list)
    for position, key in enumerate(other):
        places[key].append(position)
    rf = [position for position, plane in enumerate(planes) if plane == "rf"]
    positions: list[int | None] = []
    for k, (key, plane) in enumerate(zip(own, planes_of(wanted), strict=True)):
        fits = [p for p in places.get(key, ()) if planes[p] in (plane, "") or plane == ""]
        if plane == "" and len(fits) > 1:
            fits = [p for p in fits if planes[p] != "rf"]
        if len(fits) > 1:
            if len({planes[p] for p in fits}) > 1:
                raise InputError(f"has the {kind}s of both planes; say which plane to take")
            raise InputError(f"has the {kind} {label(wanted, k)} {len(fits)} times")
        positions.append(fits[0] if fits else None)
    found = [position for position in positions if position is not None]
    if len(set(found)) < len(found):
        twice = Counter(found).most_common(1)[0][0]
        raise InputError(
            f"its {kind} {label(offered, twice)} fits several of the ring's; give each its plane"
        )
    # There is one RF, whatever it is called.
    if found and len(rf) == 1 and rf[0] not in found and "rf" in planes_of(wanted):
        positions[planes_of(wanted).index("rf")] = rf[0]
    return positions


def _family_of_size(offered: Devices, pool: list[int], size: int) -> tuple[str, list[int]]:
    """The only family with that many devices, as where a lattice has slow and fast correctors."""
    families = defaultdict[str, list[int]](list)
    for k in pool:
        if offered.names and (numbered := re.fullmatch(r"(.+)_\d+", offered.names[k])):
            families[numbered[1]].append(k)
    fitting = [item for item in families.items() if len(item[1]) == size]
    return fitting[0] if len(fitting) == 1 else ("", [])
