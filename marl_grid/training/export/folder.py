"""Writing an export folder."""

from __future__ import annotations

import json
from pathlib import Path

from marl_grid._base import InputError
from marl_grid._files import write_atomically
from marl_grid.control.policy import Policy
from marl_grid.scenario.loader import load
from marl_grid.training.export.graph import to_onnx
from marl_grid.training.export.manifest import manifest


def export_run(run: Path, out: Path, overwrite: bool = False) -> list[Path]:
    """Export the best policy of a run folder, and return the files. It needs none of the scenario's data."""
    policy = Policy.load(run)
    scenario = load(run / "scenario.yaml").for_split("test")
    policy.check(scenario)
    files: dict[str, str | bytes] = {
        f"{name}.onnx": to_onnx(name, agent, policy.actor(name)) for name, agent in policy.agents.items()
    }
    files["marl_grid_runtime.py"] = Path(__file__).with_name("runtime.py").read_bytes()
    files["manifest.json"] = json.dumps(manifest(scenario, policy), indent=1) + "\n"
    if not overwrite and (taken := [name for name in files if (out / name).exists()]):
        raise InputError(f"{out} already holds {taken[-1]}. Choose another folder, or use --overwrite.")
    for name, content in files.items():
        write_atomically(out / name, content)
    return [out / name for name in files]
