"""The user's choice of columns for the roles, as flags spell it."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence

from marl_grid.core.base import InputError, unknown


def chosen_names(
    flags: Mapping[str, Sequence[str]], known: Collection[str], shared: Collection[str] = ()
) -> dict[str, list[str]]:
    """The names for each role. A value is one known name, several between commas or plus signs, or `none`.

    A name can have one role only, unless it is `shared`, as a file's name is.
    """
    chosen: dict[str, list[str]] = {}
    owners: dict[str, str] = {}
    for role, values in flags.items():
        chosen[role] = []
        for value in values:
            parts = [part.strip() for part in re.split("[,+]", value)]
            names = [value] if value in known else [] if value == "none" else parts
            if any(name not in known for name in names):
                raise unknown(f"column for --{role}", value, known)
            for name in names:
                both = {role, owners.setdefault(name, role)}
                if len(both) > 1 and both != {"buy", "sell"} and name not in shared:
                    raise InputError(f"--{owners[name]} and --{role} both name {name!r}")
            chosen[role] += [name for name in names if name not in chosen[role]]
    return chosen
