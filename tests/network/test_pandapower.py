"""Reading pandapower's files, and agreeing with the results that it wrote into them."""

import json
import os
import pickle
import subprocess
import zipfile
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import marl_grid as mg
from tests.network.feeders import step

HERE = Path(__file__).parent
SOLVED = zipfile.ZipFile(HERE / "solved.zip")


def table(net, name):
    return pd.read_json(StringIO(net["_object"][name]["_object"]), orient="split", precise_float=True)


def site_of(path, overrides=()):
    return mg.Scenario.build({"step_minutes": 60, "network": {"file": str(path)}}, overrides)


def assert_agrees(site, net):
    signals = step(site)
    own, branches = signals["network"], pd.concat([table(net, "res_line"), table(net, "res_trafo")])
    assert not own["collapsed"].any()
    np.testing.assert_allclose(own["voltage_pu"][0], table(net, "res_bus")["vm_pu"].fillna(0), atol=1e-7, rtol=0)
    np.testing.assert_allclose(own["loading"][0], branches["loading_percent"].fillna(0) / 100, atol=1e-5, rtol=0)
    assert own["loss_kw"].item() == pytest.approx(1000 * branches["pl_mw"].sum(), rel=1e-6)
    grids = [signals[name] for name, part in site.components.items() if part.type == "grid"]
    delivered = [[grid["power_kw"].item(), grid["reactive_kvar"].item()] for grid in grids]
    np.testing.assert_allclose(delivered, 1000 * table(net, "res_ext_grid")[["p_mw", "q_mvar"]], rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("name", SOLVED.namelist())
def test_voltages_loadings_losses_and_grid_powers_are_pandapowers(name, tmp_path):
    assert_agrees(site_of(SOLVED.extract(name, tmp_path)), json.loads(SOLVED.read(name)))


@pytest.mark.parametrize("name", ["ieee33", "cigre-lv", "cigre-mv"])
def test_the_bundled_networks_are_pandapowers(name):
    site = mg.Scenario.build({"step_minutes": 60, "network": {"builtin": name}})
    assert_agrees(site, json.loads(SOLVED.read(f"3/{name}.json")))


def test_more_random_networks_where_pandapower_is_installed(tmp_path):
    if not (python := Path(os.environ.get("MARL_GRID_PEERS", "absent"), "pandapower", "bin", "python")).exists():
        pytest.skip("needs `make pandapower`, and MARL_GRID_PEERS")
    subprocess.run([python, "-W", "ignore", HERE / "oracle.py", tmp_path, "60"], check=True)
    files = list(tmp_path.glob("*.json"))
    assert len(files) > 60
    for path in files:
        assert_agrees(site_of(path), json.loads(path.read_text()))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "net.json").write_bytes(SOLVED.read("3/ieee33.json"))
    (tmp_path / "lv.json").write_bytes(SOLVED.read("3/cigre-lv.json"))
    (tmp_path / "site.yaml").write_text(
        "network: {file: net.json}\nstep_minutes: 60\nsplits:\n  train: {periods: [2024-01-01, 2024-01-02]}\n"
        "  validation: {periods: [2024-01-03, 2024-01-03]}\n  test: {periods: [2024-01-04, 2024-01-04]}\n"
    )
    return tmp_path


def test_a_file_with_a_step_and_splits_is_a_whole_scenario(folder, cli):
    status, out, _ = cli("evaluate", folder / "site.yaml", "-c", "idle", "-c", "rule", "--json")
    rows = json.loads(out)
    assert status == 0 and len(rows) == 2
    for row in rows:
        assert row["min_voltage_pu"] == pytest.approx(0.91309, abs=1e-5) and row["max_voltage_pu"] == pytest.approx(1)
        assert row["network_loss_kwh"] == pytest.approx(24 * 202.677, rel=1e-5)
        assert row["import_kwh"] == pytest.approx(24 * 3715 + row["network_loss_kwh"])
        assert row["violation_hours"] == row["collapses"] == row["saifi"] == 0  # the file's limits are 0.9 and 1.1


def test_the_scenarios_limit_replaces_the_files(folder):
    site = mg.load(folder / "site.yaml", {"network.min_voltage_pu": 0.95})
    assert step(site)["network"]["voltage_violated"].item() == 1


def test_the_network_travels_without_its_file(folder):
    site = mg.load(folder / "site.yaml")
    (folder / "net.json").unlink()
    (folder / "stored.yaml").write_text(site.to_yaml())
    for copy in pickle.loads(pickle.dumps(site)).override({"episode": 2}), mg.load(folder / "stored.yaml"):
        assert step(copy)["network"]["loss_kw"].item() == pytest.approx(202.677, abs=1e-3)


def test_imported_things_can_be_changed_dropped_and_added_to(folder):
    (folder / "base.yaml").write_text(
        "extends: site.yaml\nnetwork: {lines: {line_0: {max_a: 100}}}\n"
        "components: {grid: {buy_price: 0.2}, load_0: null, load_1: {profile: 5}, load_2: {profile: 7},\n"
        "  pv: {type: source, profile: 10, count: 2, bus: [17, bus_32]}}"
    )
    (folder / "more.yaml").write_text("extends: base.yaml\ncomponents: {load_1: null}")
    site = mg.load(folder / "more.yaml", {"components.load_3": None, "components.load_2.kvar_per_kw": None})
    assert not {"load_0", "load_1", "load_3"} & site.components.keys()
    assert (site.components["load_2"].profile, site.components["load_2"].kvar_per_kw) == (7, 0)
    signals = step(site)
    assert signals["pv"]["voltage_pu"].tolist() == signals["network"]["voltage_pu"][:, [17, 32]].tolist()
    assert signals["network"]["max_loading"].item() > 1.5
    assert signals["bus"]["cost"].item() == pytest.approx(0.2 * signals["grid"]["power_kw"].item())


def test_another_network_keeps_what_the_scenario_itself_says(folder):
    site = mg.load(folder / "site.yaml", {"components.grid.buy_price": 0.2})
    for change in {"network.file": str(folder / "lv.json")}, {"network.builtin": "cigre-lv"}:
        other = site.override(change)
        assert other.components["grid"].buy_price == 0.2 and "load_0" not in other.components
    assert list(other.override({"network.imports": ["grid"]}).components) == ["grid"]


def test_buses_and_lines_go_by_their_names_and_indices_in_the_file(folder):
    pv = {"type": "source", "profile": 1, "count": 3, "bus": ["Bus R11", "bus_r11", 12]}
    site = site_of(folder / "lv.json", {"components.pv": pv})
    assert dict(site.build_network().layout.component_buses)["pv"] == (12, 12, 12)
    for name in "Line R1-R2", "line_r1_r2", "line_0", "0":
        (stressor,) = site.stressor(f"trip {name} at 1:00 for 2h")
        assert stressor.touches(site) == ("link", ["line_r1_r2"]) and site.stressor(str(stressor)) == [stressor]


def with_row(path, name, /, **cells):
    net = json.loads(path.read_text())
    frame = table(net, name)
    rows = [*frame.to_dict("records"), (frame.iloc[0].to_dict() if len(frame) else {}) | {"in_service": True} | cells]
    net["_object"][name]["_object"] = pd.DataFrame(rows).to_json(orient="split")
    path.write_text(json.dumps(net))
    return path


@pytest.mark.parametrize(
    "name",
    ["gen", "trafo3w", "ward", "xward", "dcline", "asymmetric_load", "storage", "impedance", "controller", "svc"],
)
def test_an_element_that_is_not_modelled_is_refused_by_name(folder, name):
    with pytest.raises(mg.InputError, match=rf"does not model {name} 0 \('Odd one'\)"):
        site_of(with_row(folder / "lv.json", name, name="Odd one"))


@pytest.mark.parametrize(
    ("name", "cells", "cause"),
    [
        ("load", {"const_z_p_percent": 30}, "load 15 .* depends on the voltage"),
        ("trafo", {"tap_dependency_table": True}, "tap_dependency_table of trafo 3"),
        ("load", {"bus": 99}, "refers to bus 99"),
        ("load", {"p_mw": None}, "lacks its p_mw"),
        ("line", {"r_ohm_per_km": 0, "x_ohm_per_km": 0}, "line_37: it has no impedance"),
    ],
)
def test_a_row_that_cannot_be_used_is_refused(folder, name, cells, cause):
    with pytest.raises(mg.InputError, match=cause):
        site_of(with_row(folder / "lv.json", name, **cells))


@pytest.mark.parametrize("text", ["", "[1]", "{}", '{"bus": 1}', '{"_object": {"bus": 1, "version": "1.6"}}'])
def test_another_kind_of_file_is_refused(folder, text, cli):
    (folder / "net.json").write_text(text)
    status, _, errors = cli("evaluate", folder / "site.yaml", "-c", "idle")
    assert status == 2 and "network" in errors


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_again(folder, encoding):
    (folder / "net.json").write_text(SOLVED.read("3/ieee33.json").decode(), encoding, newline="\r\n")
    assert len(mg.load(folder / "site.yaml").network.buses) == 33


def test_the_advice_for_a_store_works(folder):
    path = with_row(folder / "lv.json", "storage", name="Odd one")
    with pytest.raises(mg.InputError, match=r"net\.storage\['in_service'\] = False.*a battery in place of a storage"):
        site_of(path)
    net = json.loads(path.read_text())
    net["_object"]["storage"]["_object"] = table(net, "storage").assign(in_service=False).to_json(orient="split")
    path.write_text(json.dumps(net))
    battery = {"type": "battery", "bus": 1, "capacity_kwh": 10, "max_kw": 5}
    assert "battery" in site_of(path, {"components.battery": battery}).components
