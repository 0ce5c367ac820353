import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from marl_grid.cli.profiles import fetch, generate
from marl_grid.core.base import InputError
from marl_grid.profiles.bundled import bundled
from marl_grid.profiles.synthetic import PvModel

EXAMPLE = Path(__file__).parents[2] / "data" / "example-site.csv"
app = typer.Typer()
app.command()(fetch)
app.command()(generate)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(words, *more):
    result = CliRunner().invoke(app, [*words.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_every_format_holds_the_same_days_and_the_seed_changes_them():
    for name in ("a.csv", "a.xlsx", "a.parquet"):
        assert "Clear days" in run(f"generate --days 2 --every 30 --out {name}")
    table = pd.read_parquet("a.parquet")
    assert list(table) == ["pv_kw", "load_kw"]
    assert table.index.equals(pd.date_range("2019-06-01", periods=96, freq="30min"))
    np.testing.assert_allclose(pd.read_csv("a.csv", index_col=0), table)
    np.testing.assert_allclose(pd.read_excel("a.xlsx", index_col=0, engine="openpyxl"), table)
    run("generate --days 2 --every 30 --seed 1 --out a.parquet --force")
    assert not pd.read_parquet("a.parquet").equals(table)


def test_days_like_an_export_come_with_figures_and_parameters():
    found = json.loads(run("generate --days 130 --out a.csv --json --like", EXAMPLE))
    table = pd.read_csv("a.csv", index_col=0)
    assert found["pv"]["figures"]["real"]["daily_energy_kwh"] == pytest.approx(
        1440 * bundled("pv-measured").mean(), 0.01
    )
    for kind in ("pv", "load"):
        real = found[kind]["figures"]["real"]["daily_energy_kwh"]
        assert 24 * table[f"{kind}_kw"].mean() == pytest.approx(real, rel=0.1)
    assert PvModel(**found["pv"]["model"]).months == (7, 8, 9, 10)
    assert "November" in found["assumptions"][-1]


def test_a_column_is_chosen_and_read_with_the_flags_and_its_name_stays_text():
    name = "<script>x"
    bundled("campus-load").rename(name).to_csv("site.csv", index_label="time")
    with pytest.raises(InputError, match=r"has no unit|--pv or --load"):
        run("generate --like site.csv --out a.csv")
    run(f"generate --like site.csv --load {name} --unit W --days 8 --out a.csv --report a.html")
    table = pd.read_csv("a.csv", index_col=0)
    assert table.shape == (8 * 24, 1)
    assert table["load_kw"].mean() == pytest.approx(bundled("campus-load").mean() / 1000, rel=0.1)
    page = Path("a.html").read_text(encoding="utf-8")
    assert name not in page
    assert "&lt;script&gt;x" in page
    assert "Daily energy" in page


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("generate --out old.csv", "--force"),
        ("generate --out a.csv --report old.html", "--force"),
        ("generate --out old.csv --like old.csv --force", "being read"),
        ("generate --out a.txt", "must end in"),
        ("generate --out old.csv/a.csv", "cannot write"),
        ("generate --out a.csv --every 7", "does not divide"),
        ("generate --out a.csv --unit W", "--like"),
        ("generate --out a.xlsx --days 3700 --every 5", "worksheet"),
        ("fetch dear", "Did you mean 'deer'"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(words, message):
    for name in ("old.csv", "old.html"):
        Path(name).write_text("mine")
    with pytest.raises(InputError, match=message):
        run(words)
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"old.csv": "mine", "old.html": "mine"}


def test_a_site_whose_pv_is_zero_throughout_gets_consumption_alone():
    pd.DataFrame({"PV (kW)": 0.0, "Load (kW)": bundled("campus-load")}).to_csv("site.csv", index_label="time")
    assert "The pv is zero throughout" in run("generate --like site.csv --days 1 --out a.csv")
    assert list(pd.read_csv("a.csv")) == ["time", "load_kw"]


def test_a_note_on_the_data_is_printed_once(cli, tmp_path):
    site, example = tmp_path / "site.yaml", Path(__file__).parents[2] / "data" / "example-site.csv"
    assert cli("init", example, "--out", site)[0] == 0
    status, _, notes = cli("train", site, "--steps", 1, "--set", "training.ppo.worlds=2", "--out", tmp_path / "run")
    assert status == 0 and notes.count("'Consumption (kW)': 3 steps have no value") == 1
