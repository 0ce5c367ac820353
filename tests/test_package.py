"""The package as it is shipped."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.scenario.reference import reference

ROOT = Path(__file__).parents[1]
PUBLIC = [
    *("Command", "Component", "Controller", "InputError", "Policy", "Result", "Scenario"),
    *("batched_env", "evaluate", "gym_env", "load", "load_policy", "local_ray", "parallel_env", "rllib_config"),
    *("Seeds", "train_seeds", "Sizing", "size", "stress", "train", "tune", "vector_env"),
    *("FileError", "SolverError", "SolverTimeoutError", "WriteError"),
]


def test_the_public_names_exist_and_are_documented():
    assert sorted(mg.__all__) == sorted([*PUBLIC, "components", "control", "rl"])
    manual = "".join((ROOT / "docs" / page).read_text() for page in ("python.md", "environments.md"))
    for name in PUBLIC:
        assert getattr(mg, name).__doc__
        assert f"`{name}" in manual


@pytest.mark.parametrize("package", ["components", "control", "rl"])
def test_the_packages_public_names_have_docstrings(package):
    names = getattr(mg, package).__all__
    assert names and all(getattr(getattr(mg, package), name).__doc__ for name in names)


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "marl_grid", "--help"], capture_output=True, text=True, check=True
    )
    imported = set(re.findall(r"\| +(\w+)$", done.stderr, re.MULTILINE))
    assert "typer" in imported and "demo" in done.stdout
    assert not imported & {"numpy", "pandas", "pydantic", "torch", "ray"}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.tar.gz")), next(folder.glob("*.whl"))


def test_the_sdist_and_the_wheel_hold_every_file_of_the_package_and_no_other(built):
    files = (path.relative_to(ROOT).as_posix() for path in (ROOT / "marl_grid").rglob("[!.]*") if path.is_file())
    package = {name for name in files if "__pycache__" not in name}
    with tarfile.open(built[0]) as sdist, zipfile.ZipFile(built[1]) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == package
        in_sdist = {name.partition("/")[2] for name in sdist.getnames()}
    assert in_sdist == package | {"pyproject.toml", "README.md", "LICENSE", "PKG-INFO", ".gitignore"}


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(built, tmp_path):
    shutil.unpack_archive(built[1], tmp_path / "site", "zip")
    code = "import marl_grid.cli as cli; print(cli.__file__); cli.main(['demo', '--steps', '10000'])"
    environment = {key: value for key, value in os.environ.items() if key != "MARL_GRID_DATA"} | {"PYTHONPATH": "site"}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert "Recommended: " in done.stdout and "policy on objective" in done.stdout
    assert "Learning curve" in (tmp_path / "marl-grid-demo" / "report.html").read_text()
    assert mg.load_policy(tmp_path / "marl-grid-demo" / "run").progress


def test_the_scenario_reference_is_current():
    assert (ROOT / "docs" / "reference" / "scenario.md").read_text() == reference(), "see CONTRIBUTING.md"
