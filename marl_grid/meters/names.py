"""What the name and the labels of a series say that it is."""

from __future__ import annotations

import re
from collections.abc import Sequence

from marl_grid.meters import vocabulary as say
from marl_grid.meters.sheet import words

_ROLES = {
    "none": say.NO_ROLE,
    "wind": say.WIND,
    "discharge": say.DISCHARGE,
    "charge": say.CHARGE,
    "battery": say.BATTERY,
    "export": say.EXPORT,
    "import": say.IMPORT,
    "pv": say.PV,
    "load": say.LOAD,
    "net": say.NET,
}
_SIGNED = re.compile(r"(?<![A-Za-z])(?:[AP]([+-])|([+-])[AP])(?![A-Za-z])")
_OBIS = re.compile(r"(?<![0-9])([12])[._ -](?:8|7|9|29)(?![0-9]|[._ -][0-9]{4})")
_RATING = re.compile(r"(?<![0-9.,_])[0-9]+(?:[.,][0-9]+)? ?[kKM]?(?:W(?!h)|VA)")
_ENDS = {"grid": say.NET, "battery": say.BATTERY, "pv": say.PV, "wind": say.WIND, "load": say.LOAD, "other": say.ENGINE}


def _plain(text: str) -> str:
    """The words of a name, with A+ and OBIS codes spelt out. The 1 (9.8 kWp) of an array is no code."""
    text = _SIGNED.sub(lambda match: " import " if "+" in match[0] else " export ", _RATING.sub(" rating ", text[:300]))
    return words(_OBIS.sub(lambda match: " import " if match[1] == "1" else " export ", text))


def is_other_commodity(label: str) -> bool:
    """Whether a label such as `Natural gas usage` marks something other than electricity."""
    plain = words(label)
    return len(plain.split()) <= 3 and bool(say.COMMODITY.search(plain)) and not re.search("ele[ck]tr", plain)


def named_role(name: str, labels: Sequence[str] = ()) -> str | None:
    """The role that a name gives, or else a label; `none` for what is no part of the site's balance."""
    if say.NOT_POWER.search(words(name)) or any(map(is_other_commodity, labels)):
        return "none"
    for text in (name, *labels):
        plain = _plain(text)
        for role in _ROLES if text == name else ("export", "import", "pv", "load"):
            if _ROLES[role].search(plain):
                return "net" if role == "load" and re.search(r"\bnet\b", plain) else role
    return None


def named_flow(name: str) -> tuple[str, str] | None:
    """The source and the sink in a name such as `PV to battery`."""
    sides = re.split(r" (?:to|naar|an|zu[mr]?|vers) ", words(re.sub("->|→", " to ", name)))
    ends = [next((end for end, pattern in _ENDS.items() if pattern.search(side)), None) for side in sides]
    return (ends[0], ends[1]) if len(ends) == 2 and ends[0] and ends[1] and ends[0] not in ("load", ends[1]) else None
