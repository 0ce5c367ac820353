"""Look-up tables from files."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RegularGridInterpolator

import marl_grid as mg
from marl_grid.components.lookup import read_lookup
from marl_grid.components.pack import Pack

TABLE = pd.DataFrame(
    [(t, s, 330.125 + 60 * s**2 - t / 8) for t in (0, 10, 40) for s in (0, 0.25, 0.5, 1)],
    columns=["temp", "soc", "voc"],
)
SCENARIO = """
step_minutes: 60
episode: 24h
components:
  b: {type: twin, capacity_kwh: 10, max_kw: 5, pack: {ocv: {file: ocv.csv}}}
  load: {type: load, profile: 1}
  grid: {type: grid}
bus: {order: [grid]}
splits: {train: {set: {components.b.random_start: true}}}
agents:
  home: {act: {component: b}, observe: {volts: b.voltage_v}}
"""


@pytest.fixture
def scenario_file(tmp_path):
    TABLE.to_csv(tmp_path / "ocv.csv", index=False)
    (tmp_path / "site.yaml").write_text(SCENARIO)
    return tmp_path / "site.yaml"


def test_interpolation_is_bilinear_and_holds_at_the_edges(scenario_file):
    temperature, soc = np.random.default_rng(0).uniform([[-30], [-0.1]], [[70], [1.1]], (2, 500))
    expected = RegularGridInterpolator(([0, 10, 40], [0, 0.25, 0.5, 1]), TABLE.voc.to_numpy().reshape(3, 4))
    found = mg.load(scenario_file).components["b"].pack.lookup(temperature, soc)
    np.testing.assert_allclose(found[0], expected((temperature.clip(0, 40), soc.clip(0, 1))))
    np.testing.assert_allclose(found[1:], Pack().lookup(temperature, soc)[1:])


@pytest.mark.parametrize(
    "save",
    [
        lambda path: TABLE.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig", lineterminator="\r\n"),
        lambda path: TABLE.to_csv(path, index=False, sep="\t", encoding="utf-16"),
        lambda path: TABLE.to_csv(path, index=False, header=False),
        lambda path: TABLE.to_csv(path),
        lambda path: TABLE.sample(frac=1, random_state=0)[["soc", "temp", "voc"]].to_csv(path, index=False),
        lambda path: TABLE[["voc", "temp", "soc"]].to_csv(path, index=False),
        lambda path: TABLE.assign(soc=TABLE.soc * 100).to_csv(path, index=False, header=["T (°C)", "SoC (%)", "U (V)"]),
        lambda path: TABLE.to_excel(path, index=False, engine="openpyxl"),
        lambda path: TABLE.to_parquet(path),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, save):
    save(path := tmp_path / "table.xlsx")
    table = read_lookup(path)
    assert (table.temperature_c.tolist(), table.soc.tolist()) == ([0, 10, 40], [0, 0.25, 0.5, 1])
    np.testing.assert_allclose(table.values.ravel(), TABLE.voc)


def test_a_table_may_leave_out_the_temperature(tmp_path):
    TABLE[TABLE.temp == 0][["soc", "voc"]].to_csv(tmp_path / "ocv.csv", index=False)
    found = Pack(ocv={"file": tmp_path / "ocv.csv"}).lookup(np.array([-5.0, 50]), np.array([0.5, 1]))
    assert found[0] == pytest.approx([345.125, 390.125])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.drop(5), "holes: no value at 1 of its 12 points, first at 10 °C and state of charge 0.25"),
        (TABLE.assign(voc=TABLE.voc.drop([2, 3])), "holes: no value at 2 of"),
        (TABLE.assign(soc=TABLE.soc.drop(6)), "holes: data row 7"),
        (pd.concat([TABLE, TABLE[:1].assign(voc=1)]), "two different values at 0 °C"),
        (TABLE.assign(voc=-TABLE.voc), "no positive value"),
        (TABLE.assign(temp=TABLE.temp + 273.15), "kelvin"),
        (TABLE.assign(temp=TABLE.temp * 1.8 + 32), "Fahrenheit"),
        (TABLE.assign(soc=TABLE.soc - 1), "state of charge runs from -1 to 0"),
        (TABLE.assign(voc=TABLE.voc / 96), "set pack.volts"),
        (TABLE.pivot(index="temp", columns="soc", values="voc").reset_index(), "5 columns"),
        (TABLE[["temp", "voc"]], "no column for the state of charge"),
    ],
)
def test_a_bad_table_names_its_cause(scenario_file, cli, table, cause):
    table.to_csv(scenario_file.with_name("ocv.csv"), index=False)
    status, _, error = cli("evaluate", scenario_file, "-c", "idle")
    assert status == 2 and "components.b: pack.ocv" in error and cause in error


def test_milliohm(scenario_file):
    TABLE.assign(voc=90).to_csv(path := scenario_file.with_name("r0.csv"), index=False)
    with pytest.raises(mg.InputError, match=r"pack\.r0.*milliohm"):
        mg.evaluate(mg.load(scenario_file, {"components.b.pack.r0.file": str(path)}), "idle")


def test_tables_travel_with_a_pickled_scenario_and_loading_needs_no_file(scenario_file):
    scenario = mg.load(scenario_file)
    scenario.preload()
    expected, stored = mg.evaluate(scenario, "rule", split="train").records(), pickle.dumps(scenario)
    scenario_file.with_name("ocv.csv").unlink()
    assert mg.evaluate(pickle.loads(stored), "rule", split="train").records() == expected

    scenario_file.write_text(scenario.to_yaml())
    loaded = mg.load(scenario_file)
    with pytest.raises(mg.InputError, match=r"ocv\.csv: there is no such file"):
        mg.evaluate(loaded, "rule")


def test_the_public_tables(public_data):
    lookup = Pack(dataset="gym4real").lookup
    for found, name in zip(lookup.values, ("voc", "r0", "r1", "c"), strict=True):
        np.testing.assert_allclose(found.ravel(), pd.read_csv(public_data / "gym4real" / f"{name}_pack.csv")[name])
