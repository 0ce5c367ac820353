"""The lock, constraints.txt, fits pyproject.toml and any machine."""

import re
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = SETTINGS["project"]
LINES = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
PYTHONS = re.findall(r"Python :: (3\.\d+)", " ".join(PROJECT["classifiers"]))


def unmet(requirements, python, platform):
    """The requirements for which the lock has no version on this Python and platform, or one that they refuse."""
    machine = {"python_version": python, "python_full_version": f"{python}.0", "sys_platform": platform}

    def applying(texts):
        return [each for each in map(Requirement, texts) if not each.marker or each.marker.evaluate(machine)]

    locked = {canonicalize_name(pin.name): str(pin.specifier).removeprefix("==") for pin in applying(LINES)}
    return [
        str(wanted)
        for wanted in applying(requirements)
        if (name := canonicalize_name(wanted.name)) not in locked or locked[name] not in wanted.specifier
    ]


@pytest.mark.parametrize("platform", ["linux", "darwin", "win32"])
def test_the_lock_satisfies_pyproject(platform):
    groups = [PROJECT["dependencies"], SETTINGS["build-system"]["requires"]]
    groups += [*PROJECT["optional-dependencies"].values(), *SETTINGS["dependency-groups"].values()]
    groups += [SETTINGS["tool"]["uv"]["constraint-dependencies"]]
    for python in PYTHONS:
        assert unmet([text for group in groups for text in group], python, platform) == [], "run make lock"
        assert unmet(["numpy<1", "absent", "numpy"], python, platform) == ["numpy<1", "absent"]


def test_the_lock_holds_only_versions_and_no_address_or_path():
    assert [line for line in LINES if not re.fullmatch(r"[\w.-]+==[\w.]+( ; [^/\\]+)?", line)] == []


def test_the_classifiers_name_the_pythons_that_are_allowed():
    assert list(SpecifierSet(PROJECT["requires-python"]).filter(f"3.{minor}" for minor in range(40))) == PYTHONS
