"""Which of a file's arrays a name means."""

import math
import re

from .stored import DEFAULT, Arrays, Stored

_MOST_LISTED = 20


def choose(place: object, arrays: Arrays, name: str) -> Stored:
    """The array of that name, or the only one whose name ends so. Without a name, the file's main array."""
    name = name.lstrip("/")
    if not arrays:
        raise ValueError(f"{place} holds no array of numbers")
    if name in arrays:
        return arrays[name].checked()
    matches = _ending_in(name, arrays) if name else _data(arrays)
    if len(set(matches.values())) == 1:
        return next(iter(matches.values())).checked()
    if list(arrays) == [DEFAULT]:
        raise ValueError(f"{place} holds one array, which has no name; leave out ':{name}'")
    named = {key: stored for key, stored in arrays.items() if key != DEFAULT}
    listed = matches or _shown(named)
    listing = ", ".join(_entry(*item) for item in list(listed.items())[:_MOST_LISTED])
    if len(listed) > _MOST_LISTED:
        listing += f" and {len(listed) - _MOST_LISTED} more"
    example = min(listed, key=lambda key: listed[key].problem is not None)
    problem = "holds several arrays" if matches else f"has no array of numbers named {name!r}; it holds"
    raise ValueError(f"{place} {problem}: {listing}. Name one, as in {place}:{example}")


def _shown(arrays: Arrays) -> Arrays:
    return {name: stored for name, stored in arrays.items() if not stored.on_request} or arrays


def _data(arrays: Arrays) -> Arrays:
    """Single numbers beside the data are its metadata. What cannot be read may be the data, so it counts."""
    shown = _shown(arrays)
    return {name: each for name, each in shown.items() if each.problem or math.prod(each.shape) > 1} or shown


def _ending_in(name: str, arrays: Arrays) -> Arrays:
    ending = _parts(name)
    matches = _shown({key: stored for key, stored in arrays.items() if _parts(key)[-len(ending) :] == ending})
    if all(stored.on_request for stored in matches.values()):  # a stack goes before its numbered elements
        matches = {key: stored for key, stored in matches.items() if "(" not in key} or matches
    if arrays.get(DEFAULT) in matches.values():
        return matches
    return matches | {
        key: stored for key, stored in arrays.items() if stored.may_be_group and not stored.on_request
    }


def _parts(name: str) -> list[str]:
    return re.split(r"[/.]", name)


def _entry(name: str, stored: Stored) -> str:
    return f"{name} ({stored.problem})" if stored.problem else f"{name} {stored.shape}"
