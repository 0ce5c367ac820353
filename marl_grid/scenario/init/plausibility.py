"""Signs that a site's series are not what they are taken for."""

from __future__ import annotations

from collections.abc import Iterable

import pandas as pd

from marl_grid.meters import Question
from marl_grid.meters.names import named_role
from marl_grid.meters.sheet import words
from marl_grid.meters.vocabulary import INVERTER

_LEAST_LOAD_KW = 0.005
_MOST_LOAD_KW = 1e8
_MOST_GENERATION_PER_LOAD = 50
_MOST_LOAD_PER_GENERATION = 500


def doubts(values: pd.DataFrame, pv_columns: Iterable[str]) -> list[Question]:
    """Questions on a site's `load`, `pv` and `wind`, in kW by local time. Any of the three may be absent.

    PV that goes on by night is doubted if its columns are only called generation, which may be of any kind.
    """
    found = []
    made = values.filter(["pv", "wind"]).sum(axis=1).mean()
    if "load" in values:
        load = values["load"].mean()
        sizes = f"The mean load is {load:.3g} kW" + f", and the mean generation {made:.3g} kW" * bool(made)
        apart = made > 0 and not 1 / _MOST_LOAD_PER_GENERATION < made / load < _MOST_GENERATION_PER_LOAD
        if apart or not _LEAST_LOAD_KW < load < _MOST_LOAD_KW:
            found.append(f"{sizes}. Is a unit wrong (--unit), or a column (--load, --pv)?")
        if (share := -values["load"].clip(upper=0).sum() / values["load"].abs().sum()) > 0.05:
            found.append(f"{share:.0%} of the load's energy is negative. Is it a grid power (--import)?")
    if any(named_role(name) == "pv" and not INVERTER.search(words(name)) for name in pv_columns):
        day = values["pv"].groupby(pd.DatetimeIndex(values.index).hour).mean()
        if day.nsmallest(3).mean() > 0.25 * day.max():
            found.append(f"The PV never falls below {day.min():.3g} kW on a mean day. Is it wind (--wind), or a load?")
    flags = ("the flag that it names", "--allow-implausible")
    return [Question("plausibility", text, (), flags) for text in found]
