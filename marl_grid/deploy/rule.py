"""The manifest of a fitted rule, which the runtime runs as one agent for the whole site."""

from __future__ import annotations

from typing import Any

from marl_grid.components.flexible_demand import FlexibleDemand
from marl_grid.control.charging import cars_of
from marl_grid.control.perturb import settable
from marl_grid.control.roles import reactive_shares
from marl_grid.control.safeguards import Safeguards
from marl_grid.control.tuned.logic import Rule
from marl_grid.control.tuned.rule import adapted
from marl_grid.control.tuned.site import Site
from marl_grid.control.tuned.stored import Fitted
from marl_grid.control.tuned.words import sentences
from marl_grid.core.base import InputError
from marl_grid.core.notes import warn_once
from marl_grid.deploy.balancing import balancing
from marl_grid.deploy.channels import output_limits
from marl_grid.deploy.manifest import header, measurements
from marl_grid.deploy.runtime.limits import balance_inputs
from marl_grid.deploy.runtime.rule import REACTIVE_LOAD
from marl_grid.scenario.schema import Scenario
from marl_grid.task.plausible import Ranges, unit_of

AGENT = "rule"


def check_site(scenario: Scenario) -> None:
    """Refuse a site on which the exported rule would not act as it was scored."""
    for names, work in ((cars_of(scenario), "charging timer"), (settable(scenario), "tracker")):
        for name in names:
            raise InputError(f"the rule leaves {name} to the {work} of `rule`, which an export does not carry")
    for name, part in scenario.components.items():
        if isinstance(part, FlexibleDemand):
            raise InputError(f"{name} ({part.type}) is no part of the net load, so an exported rule would not see it")
        if part.count > 1 and (not part.passive or (scenario.floats and part.tracking_signals)):
            raise InputError(f"{name} has {part.count} units, and an exported rule can only command single ones")


def rule_manifest(scenario: Scenario, fitted: Fitted) -> dict[str, Any]:
    """The manifest in format 4, with the scenario's ratings."""
    if fitted.acts_as_rule:
        raise InputError("no numbers did as well as `rule` on the train split, so there is no fitted rule to export")
    site, numbers = adapted(fitted, scenario)
    shares = {} if site.kind in ("floating", "modes") else reactive_shares(scenario)
    if site.kind == "floating":
        commanded = Rule(site.model_dump(), numbers).outputs
        outputs = {f"{name}.power_kw": output_limits(scenario, name, "power_kw") for name in commanded}
        balances: dict[str, Any] = {"refused": "nothing balances this bus within a step"}
        names = set(site.inputs)
    else:
        balances = _balancing(scenario, site)
        outputs = balances["limits"] | {
            f"{n}.reactive_kvar": output_limits(scenario, n, "reactive_kvar") for n in shares
        }
        names = {*site.inputs, *balance_inputs(balances), *[REACTIVE_LOAD] * bool(shares)}
    entry = {
        "count": 1,
        "inputs": {name: {"unit": unit_of(scenario, name)} for name in sorted(names)},
        "outputs": dict(sorted(outputs.items())),
        "balancing": balances,
        "rule": {
            "words": sentences(fitted),
            "numbers": numbers,
            "site": site.model_dump(),
            "reactive_shares": {f"{name}.reactive_kvar": float(share) for name, share in shares.items()},
        },
    }
    entry["plausible"] = Ranges(scenario.unsplit(), {}).of(measurements(entry))
    if site.kind != "modes" and Safeguards(scenario).acts_in_outages:
        warn_once(
            "In an outage the rule was scored with relays that keep the storage for the critical load. "
            "The export does not carry them: they are the site's own."
        )
    return header(4, scenario, "present" if site.kind == "modes" else "none") | {"agents": {AGENT: entry}}


def _balancing(scenario: Scenario, site: Site) -> dict[str, Any]:
    """Each of the rule's orders is a mode, under its name in the scenario or else under its entries."""
    actions = (action for agent in scenario.agents.values() for action in agent.act)
    named = {tuple(order): mode for action in actions for mode, order in (action.modes or {}).items()}
    modes: dict[str, list[str]] = {}
    for order in site.orders:
        mode = named.get(tuple(order), ", ".join(order))
        modes[f"{mode} ({len(modes)})" if mode in modes else mode] = order
    active = [f"{name}.power_kw" for name, part in scenario.components.items() if not part.passive]
    found = balancing(scenario, active, modes, ())
    if "refused" in found:
        raise InputError(f"the rule's set-points cannot be known on site: {found['refused']}")
    return found | {"others": [name for name in found["limits"] if name not in found["stores"]]}
