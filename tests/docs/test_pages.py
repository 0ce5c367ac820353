"""The examples in the manual run as they are printed, but for smaller training budgets."""

import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

import marl_grid as mg
from marl_grid.scenario.yaml_file import parse_yaml

ROOT = Path(__file__).parents[2]
CUSTOM = ROOT / "examples" / "custom"


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.M | re.S)
    assert found
    return found


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("parts", None)


@pytest.fixture
def commands(cli):
    """Run a page's commands, with further arguments for some of them, and return what each printed."""

    def run(page, **extra):
        printed = {}
        for line in "".join(blocks(page, "sh")).splitlines():
            program, command, *arguments = shlex.split(line)
            status, printed[command], errors = cli(command, *arguments, *extra.get(command, ()))
            assert (program, status) == ("marl-grid", 0), errors
        return printed

    return run


def test_the_tutorial(commands):
    Path("data").mkdir()
    shutil.copy(ROOT / "data" / "example-site.csv", "data")
    days = ["--set", "splits.test.episode=2d", "--set", "splits.test.max_episodes=1"]
    train = ["--steps", 8192, "--set", "splits.validation.episode=1d"]
    printed = commands("tutorial.md", train=train, stress=days, evaluate=days)
    assert [Path("site.yaml").read_text()] == blocks("tutorial.md", "yaml")
    assert all(Path(page).stat().st_size > 10_000 for page in ("days.html", "fit.html", "report/report.html"))
    assert all(word in printed["stress"] for word in ("runs/site", "optimum", "blackouts"))


def test_the_page_on_extending_shows_the_example_and_runs(commands, capsys):
    *parts, usage = blocks("extending.md", "python")
    assert "\n\n".join(parts) == (CUSTOM / "parts.py").read_text().split("\n\n", 1)[1]
    for text in blocks("extending.md", "yaml"):
        assert set(text.splitlines()) <= set((CUSTOM / "scenario.yaml").read_text().splitlines())
    shutil.copytree(CUSTOM, ".", dirs_exist_ok=True)
    printed = commands("extending.md", train=["--steps", 8192])["stress"]
    assert "parts:SunHeating" in printed and "eclipse" in printed
    exec(usage, {})
    assert "sun" in capsys.readouterr().out


def test_each_custom_part_has_its_effect():
    result = mg.stress(CUSTOM / "scenario.yaml", {"sun": "parts:SunHeating", "idle": "idle"})
    idle, sun, dark = result.trace("idle"), result.trace("sun"), result.trace("idle", "eclipse")
    assert idle["tank.gas_cost"].to_numpy() == pytest.approx(0.5 * 0.14)
    assert sun["bus.cost"].sum() < idle["bus.cost"].sum() and sun["tank.heat_kwh"].max() <= 12 + 1e-9
    evening = idle["grid.import_kw"][idle["clock.hour"].between(17, 19)].sum()
    assert idle["reward.heater.evening"].sum() == pytest.approx(-0.05 * evening) and evening > 0
    assert dark["series.pv"][11] == pytest.approx(0.1 * idle["series.pv"][11]) and idle["series.pv"][11] > 0
    with pytest.raises(mg.InputError, match="needs a component called tank"):
        mg.evaluate("island", "parts:SunHeating")
    with pytest.raises(mg.InputError, match=r"components\.tank"):
        mg.evaluate(CUSTOM / "scenario.yaml", "optimum")


def test_the_python_page():
    names = {}
    for code in blocks("python.md", "python"):
        exec(code, names)
    assert set(names["result"].summary()["controller"]) == {"agents", "rule"}
    assert Path("report.html").is_file() and all(names["truncated"].values())


def test_the_scenarios_page():
    for text in blocks("scenarios.md", "yaml"):
        Path("site.yaml").write_text(text)
        table = mg.stress("site.yaml", ["idle", "rule"]).summary()
        assert set(table["stressor"].dropna()) == set(parse_yaml(text)["stressors"])
        cost = table.groupby("controller")["cost"].mean()
        assert cost["rule"] < cost["idle"]
        assert mg.gym_env("site.yaml").reset(seed=0)[0].shape == (3,)
