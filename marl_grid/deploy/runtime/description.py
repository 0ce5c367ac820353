"""Reading and checking `manifest.json`."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

FORMAT = 1
"""The format of an export that needs no later one."""
FORMATS = (1, 2, 3, 4)

NUMBER = (int, float)
_TERM = {"formula": (str, list, *NUMBER), "block": int, "ahead": bool, "steps": [int]}
_PART = {"modes?": dict, "output?": str, "share_of?": str, "adds_to?": str}
_LIMITS = {
    **dict.fromkeys(("min", "max", "start?", "ramp?", "least_when_on?"), NUMBER),
    "fallback": ("hold", *NUMBER),
    "measured?": str,
    "circle?": {"kva": NUMBER, "with": str},
    "charge?": {"measured": str, **dict.fromkeys(("min", "discharge_kw_per_soc", "charge_kw_per_soc"), NUMBER)},
}
_BALANCING = {"refused?": str, "order?": list, "modes?": {"*": list}, "limits?": {"*": _LIMITS}}
_BALANCING |= {"stores?": [str], "others?": list}
_AGENT = {"inputs": {"*": dict}, "outputs": {"*": _LIMITS}, "count?": int, "balancing?": _BALANCING}
_AGENT |= {"plausible?": {"*": {"min": NUMBER, "max": NUMBER}}}
_TRAINED = {"file": str, "observation": [_TERM], "parts": [_PART], "state_size?": int, "team?": [str]}
_RULE = {"rule": {"site": dict, "numbers": {"*": NUMBER}, "reactive_shares": {"*": NUMBER}}}
_USUAL = {"of": str, "learned": bool, **dict.fromkeys(("days", "ahead", "steps"), int)}
_AGENT |= {"usual?": {"*": _USUAL | dict.fromkeys(("scale", "offset", "at_least?", "round_to?"), NUMBER)}}
_MANIFEST = {"step_minutes": NUMBER, "agents": {"*": _AGENT}, "guard?": {"order": list, "zero_if_absent": list}}
"""The fields that the runtime reads, with their types. `?` marks an optional field, and `*` stands for every name."""


def read_manifest(folder: Path, name: str) -> dict[str, Any]:
    """The manifest of an export that has an agent of this name."""
    manifest = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))
    check(manifest, dict, "manifest.json")
    if manifest.get("format") not in FORMATS:
        raise ValueError(f"this runtime reads formats 1 to {FORMATS[-1]}, not {manifest.get('format')!r}")
    check(manifest, _MANIFEST, "manifest.json")
    check(manifest, {"agents": {"*": _RULE if manifest["format"] == 4 else _TRAINED}}, "manifest.json")
    if name not in manifest["agents"]:
        raise ValueError(f"there is no agent {name!r}. Choose from: {', '.join(manifest['agents'])}")
    return manifest


def check(value: Any, form: Any, where: str) -> None:
    """Refuse JSON whose fields are missing or of the wrong type, before the first step depends on them."""
    kinds = form if isinstance(form, tuple) else (form if isinstance(form, type) else type(form),)
    if (
        not (type(value) in kinds or value in kinds)
        or (value == [] and form is not list)
        or (type(value) is float and math.isnan(value))
    ):
        raise ValueError(f"{where} is missing or damaged: {value!r:.60}")
    if isinstance(form, list):
        for at, item in enumerate(value):
            check(item, form[0], f"{where}: {at}")
    for field, inner in form.items() if isinstance(form, dict) else ():
        for key in value if field == "*" else [field.rstrip("?")]:
            if key in value or not field.endswith("?"):
                check(value.get(key), inner, f"{where}: {key}")
