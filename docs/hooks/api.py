"""Fill reference/api.md with the docstring of every public name, as the packages' `__all__` list them."""

from __future__ import annotations

import importlib
import json
from typing import Any

from mkdocs.structure.pages import Page

PACKAGES = ("marl_grid", "marl_grid.components", "marl_grid.control", "marl_grid.rl")
ALL_MEMBERS = {
    *("Result", "Sizing", "Seeds", "Command", "Controller", "Filter", "View", "Simulation", "TunedRule"),
    *("Component", "Context", "Input", "Builder", "Linear", "LiveLimits", "ChargeLimits"),
}
"""Classes whose documented members are all public."""
SOME_MEMBERS = {
    "Scenario": ["override", "to_yaml"],
    "Policy": ["act", "predict", "save", "progress", "warnings"],
    "PpoLearner": ["policy_loss", "value_loss"],
    "GradientLearner": ["loss"],
    **{learner: ["update_once"] for learner in ("Td3Learner", "SacLearner", "DqnLearner")},
    "BatchedAlgorithm": ["sample", "update"],
}
"""The public members of other classes. A class that is in neither shows only its own docstring."""
RETURNED = ("marl_grid.envs.batched.BatchedEnv",)
"""Classes that a public function returns, and that no package exports."""


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri != "reference/api.md":
        return markdown
    parts, shown = [markdown], {package.rpartition(".")[2] for package in PACKAGES}
    for package in PACKAGES:
        parts.append(f"## {package}")
        names = set(importlib.import_module(package).__all__) - shown
        shown |= names
        for name in sorted(names, key=lambda name: (name[0].isupper(), name)):
            options = {"filters": ["!^_"]} if name in ALL_MEMBERS else {"members": SOME_MEMBERS.get(name, False)}
            parts.append(f"::: {package}.{name}\n    options: {json.dumps(options)}")
    parts.append("## Returned objects")
    parts += [f"::: {path}\n    options: {json.dumps({'merge_init_into_class': False})}" for path in RETURNED]
    return "\n\n".join(parts)
