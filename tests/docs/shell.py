"""Checking a command line without running it, against the parser or the file that it would meet."""

import argparse
import importlib.util
import re
import runpy
import shlex
import sys
from unittest import mock

import typer
import yaml

import marl_grid as mg
from marl_grid.cli import app
from marl_grid.control.registry import CLASSES
from marl_grid.profiles.datasets import DATASETS
from marl_grid.scenario.builtins import builtins
from tests.docs.pages import ROOT

FOREIGN = (
    *("export", "sudo apt install", "pip install", "pip download", "aws s3 sync", "tensorboard --logdir"),
    *("pipx run pre-commit", ". .venv/bin/activate"),
)
"""Commands that name nothing of this project."""


def commands(text):
    """The words of each command in a block."""
    for line in text.replace("\\\n", " ").splitlines():
        for command in line.split(" && "):
            words = shlex.split(command, comments=True)
            while words and re.match(r"[A-Z_]+=", words[0]):
                del words[0]
            if words:
                yield words


def subcommand(words):
    """The parser of a `marl-grid` command, and its arguments."""
    command, rest = typer.main.get_command(app), list(words[1:])
    while hasattr(command, "commands") and rest and not rest[0].startswith("-"):
        command = command.commands[rest.pop(0)]
    return command, rest


def check(words):
    """Fail unless the command and its flags exist, and so does what they name in this repository."""
    words = words[: words.index(">")] if ">" in words else words
    if not " ".join(words).startswith(FOREIGN):
        assert words[0] in _CHECKS, f"no test covers the program {words[0]}"
        _CHECKS[words[0]](words)


def _marl_grid(words):
    command, rest = subcommand(words)
    given = command.make_context(command.name, rest).params
    scenario = given.get("scenario") or ""
    if scenario and (scenario.startswith(("experiments/", "examples/")) or not re.search(r"[./]", scenario)):
        mg.load(scenario if scenario in builtins() else ROOT / scenario, given.get("overrides"))
    for name in given.get("controllers") or ():
        assert name.removesuffix("+guard") in ("rule", *CLASSES) or re.search(r"[/:]|^\d+-\d+$|^RUN$", name)
    if command.name == "fetch":
        assert given["name"] in DATASETS
    if command.name == "bench":
        from marl_grid.bench import BENCHMARKS

        assert set(given["only"] or ()) <= set(BENCHMARKS)


class _ParsedError(Exception):
    """Stops a script once its arguments are accepted."""


def _python(words):
    module = words[1] == "-m"
    path = ROOT / (importlib.util.find_spec(words[2]).origin if module else words[1])
    arguments, source = words[2 + module :], path.read_text(encoding="utf-8")
    assert '__name__ == "__main__"' in source
    if not any(argument.startswith("-") for argument in arguments):
        return
    assert "argparse" in source or "Experiment" in source, f"{path} takes no flags"
    parse = argparse.ArgumentParser.parse_args

    def parse_and_stop(parser, *_):
        parse(parser, arguments)
        raise _ParsedError

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", parse_and_stop),
        mock.patch.object(sys, "path", [*sys.path, str(path.parent)]),
    ):
        try:
            runpy.run_path(str(path), run_name="__main__")
        except _ParsedError:
            return
    raise AssertionError(f"{path} did not parse its arguments")


def _make(words):
    text = (ROOT / "Makefile").read_text()
    assert all(f"$({word.split('=')[0]})" in text if "=" in word else f"\n{word}:" in text for word in words[1:])


def _pytest(words):
    assert all((ROOT / word).exists() for word in words if word.startswith("tests"))


def _ray(words):
    if words[1] == "start":
        from ray.scripts.scripts import start

        start.make_context("start", words[2:])
    else:  # the job client needs ray[default], so tests/cluster runs it
        assert words[1:3] == ["job", "submit"]
        check(words[words.index("--") + 1 :])


def _docker(words):
    assert words[1:3] == ["compose", "-f"] and words[4] in ("build", "up", "exec", "cp")
    services = yaml.safe_load((ROOT / words[3]).read_text())["services"]
    if words[4] in ("exec", "cp"):
        assert words[5].split(":")[0] in services
    if words[4] == "exec":
        check(words[6:])


_CHECKS = {"marl-grid": _marl_grid, "python": _python, "make": _make, "pytest": _pytest, "ray": _ray, "docker": _docker}
