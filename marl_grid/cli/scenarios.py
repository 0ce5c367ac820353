"""`scenarios`, `show` and `schema`."""

from __future__ import annotations

import typer

from marl_grid.cli.options import JsonOption, ScenarioArg, SetOption
from marl_grid.cli.output import command, say, say_json, say_whole
from marl_grid.core.text import wrapped
from marl_grid.scenario.builtins import builtins


def scenarios(as_json: JsonOption = False) -> None:
    """List the built-in scenarios."""
    from marl_grid.scenario.yaml_file import parse_yaml, read_text

    found = {name: parse_yaml(read_text(path)).get("description", "") for name, path in builtins().items()}
    if as_json:
        say_json([{"name": name, "description": text} for name, text in found.items()])
        return
    indent = " " * (max(map(len, found)) + 2)
    for name, text in found.items():
        typer.echo(wrapped(name.ljust(len(indent)) + text, indent))
    say()
    say_whole("To edit one:", command("show", "NAME") + " > site.yaml")


def show(scenario: ScenarioArg, overrides: SetOption = None) -> None:
    """Print a scenario as YAML to edit."""
    from marl_grid.scenario.loader import load
    from marl_grid.scenario.yaml_file import parse_yaml, read_text

    text = load(scenario, overrides).to_yaml()
    if (
        scenario in builtins()
        and not overrides
        and "extends" not in parse_yaml(original := read_text(builtins()[scenario]))
    ):
        text = original  # with its comments
    typer.echo(text, nl=False)


def schema() -> None:
    """Print the JSON Schema of scenario files, for completion and checks in an editor."""
    from marl_grid.scenario.json_schema import json_schema_text

    typer.echo(json_schema_text(), nl=False)
