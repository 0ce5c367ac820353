"""`optimum` on a month of quarter hours at a site with an export cap, beside the same month without the cap."""

from __future__ import annotations

import time
from collections.abc import Iterator
from functools import partial

from marl_grid.bench.measure import Figure
from marl_grid.control.optimise.optimum import Optimum
from marl_grid.evaluation.metrics import metrics
from marl_grid.evaluation.rollout import rollout
from marl_grid.scenario.loader import load

CAP_KW = 10
"""At this cap, the site cannot use or export all of its PV in August."""


def _contender(cap_kw: float | None, quick: bool) -> Iterator[Figure]:
    """The time covers planning and replaying. The site is the one that the scenarios of `marl-grid init` extend."""
    days = 7 if quick else 31
    changes: dict[str, object] = {"splits.test.periods": [["2016-08-01", f"2016-08-{days:02}"]]}
    site = load("site-2", changes | ({} if cap_kw is None else {"components.grid.max_export_kw": cap_kw}))
    episodes = site.timeline("test").episodes()
    rollout(site, Optimum(), episodes)
    while True:
        started = time.process_time()
        trace = rollout(site, Optimum(), episodes)
        seconds, curtailed_kwh = time.process_time() - started, metrics(trace)["curtailed_kwh"].sum()
        note = f"{days} days of site-2, in which a cap of {cap_kw} kW curtails {curtailed_kwh:,.0f} kWh"
        yield Figure(seconds, "" if cap_kw is None else note)


capped, uncapped = partial(_contender, CAP_KW), partial(_contender, None)
