"""The JSON Schema takes scenario files as people write them, and marks their usual mistakes."""

import json
import re
from pathlib import Path
from typing import Annotated, Literal

import pytest
from jsonschema import Draft7Validator
from pydantic import BeforeValidator, Field

import marl_grid as mg
from marl_grid.components.registry import TYPES, component_class
from marl_grid.core.base import Spec
from marl_grid.scenario.builtins import builtins
from marl_grid.scenario.json_schema import FileSchemaGenerator, json_schema
from marl_grid.scenario.yaml_file import parse_yaml

ROOT = Path(__file__).parents[2]
FILES = sorted(
    path
    for folder in ("marl_grid", "examples", "experiments", "tests")
    for path in (ROOT / folder).rglob("*.yaml")
    if re.search(r"^(extends|components):", path.read_text(encoding="utf-8"), re.M)
)
SCHEMA = json_schema()


def problems(text):
    data = json.loads(json.dumps(parse_yaml(text)))  # an editor takes every key as text
    return [f"{error.json_path}: {error.message}" for error in Draft7Validator(SCHEMA).iter_errors(data)]


def changed_island(folder, change):
    path = folder / "site.yaml"
    path.write_text(f"extends: island\n{change}\n")
    return path


def test_the_command_prints_the_committed_schema_which_is_valid(cli):
    status, printed, _ = cli("schema")
    assert status == 0 and json.loads(printed) == SCHEMA
    Draft7Validator.check_schema(SCHEMA)
    committed = (ROOT / "docs" / "scenario.schema.json").read_text()
    assert printed == committed, "run marl-grid schema > docs/scenario.schema.json"


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_the_repositorys_scenarios_pass(path):
    assert problems(path.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize("name", builtins())
def test_what_show_prints_passes(cli, name):
    status, printed, _ = cli("show", name, "--set", "reward_sharing=0.5")
    assert status == 0 and problems(printed) == []


@pytest.mark.parametrize(
    "options",
    [[], ["--off-grid"], ["--peak-price", 10, "--generator-kw", 20, "--timezone", "Europe/Vienna", "--day-first"]],
)
def test_what_init_writes_passes(cli, tmp_path, options):
    status, _, errors = cli("init", ROOT / "data" / "example-site.csv", "--out", tmp_path / "site.yaml", *options)
    assert status == 0, errors
    assert problems((tmp_path / "site.yaml").read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    "change",
    [
        "components: {battery: {max_kw: 2}}",
        "components: {battery: {type: twin, ambient_c: 25, pack: {volts: 48}}}",
        "components: {battery: {max_charge_kw: null}}",
        "agents: {ems: {observe: {season: null}}}",
        "components: {pv: {type: generator, profile: null, max_kw: 1}}\nstressors: null",
        "components: {pv: {count: '${1 + 1}'}, battery: {max_kw: '${energy_value * 8}', random_start: '${1}'}}",
        "components: {car: {type: car, max_kw: 3, missed_price: 1, arrival: [16:00, 20.5]}}",
        "components: {grid: {type: grid, buy_price: pv, max_import_kw: 5}}",
        "training: {steps: 1_000, td3: {lr: 1e-3, hidden: [8, 8]}}",
        "training: {steps: '1_000'}",
        *(f"episode: {time}" for time in ("36", "1.5d", "90min", "2d 06:00", "10:00:00", "${2 * 3}d")),
        "series: {price: {daily: {0: 0.1, 07:00: 0.3, 21.5: 0.2}, weekend: {00:00: 0.1}}}",
        "series: {own: {file: a.csv, column: {a: 1, b: -1}, read: {units: W, sheet: 2024, start: 2024-01-01}}}",
        "series: {pv: {synthetic: {pv: fit}}, load: {synthetic: {load: {season: 0.5, level: [0.5, 1]}}}}",
        "splits: {test: {periods: [2016-12-20, 2016-12-24], set: {bus.order: [battery]}}}",
        "agents: {ems: {act: [{component: diesel, levels: 3}], observe: {soc: battery.soc, one: {signal: 1}}}}",
        "agents: {ems: {act: {levels: 3}, reward: !replace {cost: -bus.cost}}}",
        "endings: {dark: bus.unserved_kw > 1}\nscore: 0",
        "stressors: {both: trip diesel at random for 1h..6h + scale pv 0.2}",
        "stressors: {one: {kind: scale, target: pv, value: 0.1..0.5, at: random, duration: [1h, 2h]}}",
        "stressors: {two: [trip diesel, {kind: add, target: load, value: -1, at: 10:00..12:00, duration: 2}]}",
        "search: {space: {training.td3.hidden: {one_of: [[8], [16]]}}}",
    ],
)
def test_what_the_loader_takes_passes(tmp_path, change):
    path = changed_island(tmp_path, change)
    mg.load(path)
    assert problems(path.read_text()) == []


def test_own_classes_have_any_fields():
    assert problems("extends: site\ncomponents: {tank: {type: 'my.parts:Tank', litres: [1, 2], count: 2}}") == []
    assert problems("extends: site\ncomponents: {tank: {type: 'my.parts:Tank', count: many}}")


@pytest.mark.parametrize(
    ("change", "where"),
    [
        ("step_minute: 15", "$"),
        ("format: 2", "$.format"),
        ("components: {battery: {capacity_kw: 3}}", "$.components.battery"),
        ("components: {battery: {type: battery, capacity_kw: 3}}", "$.components.battery"),
        ("components: {battery: {type: battery, no_load_cost: 3}}", "$.components.battery.no_load_cost"),
        ("components: {battery: {type: batery}}", "$.components.battery.type"),
        ("components: {battery: {capacity_kwh: large}}", "$.components.battery.capacity_kwh"),
        ("components: {battery: {type: battery, max_kw: [3]}}", "$.components.battery.max_kw"),
        ("components: {battery: {charge_efficiency: 95}}", "$.components.battery.charge_efficiency"),
        ("components: {battery: {random_start: sometimes}}", "$.components.battery.random_start"),
        ("components: {battery: {nonlinear: {cell: 2}}}", "$.components.battery.nonlinear"),
        ("components: {roof-pv: {type: source, profile: pv}}", "$.components"),
        ("components: [battery]", "$.components"),
        ("training: {algo: a2c}", "$.training.algo"),
        ("training: {steps: 1.5}", "$.training.steps"),
        ("training: {td3: {hidden: []}}", "$.training.td3.hidden"),
        ("episode: 2 weeks", "$.episode"),
        ("episode: -1", "$.episode"),
        ("series: {price: {daily: {7am: 0.3}}}", "$.series.price.daily"),
        ("series: {pv: {dataset: bundeld}}", "$.series.pv.dataset"),
        ("splits: {test: {periods: [20.12.2016, 24.12.2016]}}", "$.splits.test.periods"),
        ("agents: {ems: {act: {kind: delta}}}", "$.agents.ems.act.kind"),
        ("agents: {ems: {observe: {pv: {windows: 3}}}}", "$.agents.ems.observe.pv"),
        ("stressors: {cloud: shrink pv 0.5}", "$.stressors.cloud"),
        ("stressors: {cloud: trip diesel + shrink pv 0.5}", "$.stressors.cloud"),
    ],
)
def test_mistakes_are_marked_where_they_are(tmp_path, change, where):
    path = changed_island(tmp_path, change)
    with pytest.raises(mg.InputError):
        mg.load(path)
    assert {problem.split(": ")[0] for problem in problems(path.read_text())} == {where}


def test_only_a_file_that_extends_nothing_needs_a_step_and_components():
    assert len(problems("name: empty")) == 2
    assert problems("extends: factory") == []


def test_each_component_type_describes_its_own_fields():
    for kind in TYPES:
        fields = SCHEMA["definitions"][kind]["properties"]
        assert list(fields) == list(component_class(kind).model_fields)
        assert all(field["description"] for field in fields.values())
    assert SCHEMA["definitions"]["twin"]["properties"]["end_of_life"]["default"] == 0.6


def test_new_fields_need_no_change_in_the_generator():
    class Block(Spec):
        size: int = Field(1, ge=1)

    class Settings(Spec):
        model: Literal["mlp", "gru"] | Annotated[str, Field(pattern=r"^\w+:\w+$")] | Block = "mlp"
        sizes: Annotated[list[int], BeforeValidator(lambda value: value, json_schema_input_type=list[int] | bool)] = []
        tags: frozenset[str] = frozenset()

    valid = Draft7Validator(Settings.model_json_schema(schema_generator=FileSchemaGenerator)).is_valid
    assert all(valid({"model": model}) for model in ("gru", "my:Net", {"size": "${2}"}, None))
    assert not any(valid({"model": model}) for model in ("lstm", 3, {"size": 0}, {"sise": 1}))
    assert valid({"sizes": True, "tags": ["a"]}) and not valid({"sizes": [[1]]}) and not valid({"tags": [1]})
