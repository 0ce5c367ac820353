import pytest

import marl_grid as mg
from marl_grid.core.expression import parse
from marl_grid.scenario.builtins import builtins
from tests.sites import site, trace

TEXT = """\
description: Café
step_minutes: 60
episode: 24h
series:
  price:
    daily: {7:00: 0.3, 21:00: 2e-1}
components:
  load: {type: load, profile: 2}
  grid: {type: grid, buy_price: price}
bus:
  order: [grid]
stressors:
  cut: {kind: outage, target: grid, at: 10:00, duration: 1:30}
"""


@pytest.fixture
def write(tmp_path):
    def written(text, name="site.yaml", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return written


def test_an_unquoted_time_is_a_time(write):
    scenario = mg.load(write(TEXT))
    assert (scenario.stressors["cut"][0].at, scenario.stressors["cut"][0].duration) == ((10, 10), (1.5, 1.5))
    assert trace(scenario, "idle")[1]["cost"] == pytest.approx(2 * (14 * 0.3 + 10 * 0.2))
    assert mg.load(write(TEXT), ["stressors.cut.at=11:00"]).stressors["cut"][0].at == (11, 11)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT, "utf-16"),
        (TEXT, "cp1252"),
        (f"# {'=' * 70}\n# ÄÖÜ °C ± 2 €/kWh\n# {'=' * 70}\n" + TEXT, "cp1252"),
        ("# encoding: cp1252\n" + TEXT, "utf-8"),
        ("---\n" + TEXT.replace("\n", " \t\n"), "utf-8"),
        (TEXT.replace("  ", "\N{NO-BREAK SPACE}" * 2), "utf-8"),
        (TEXT.replace("profile: 2", 'profile: "2"').replace("60", "060"), "utf-8"),
    ],
)
def test_a_file_as_people_save_it_reads_the_same(write, text, encoding):
    clean = mg.load(write(TEXT)).model_dump()
    assert clean["description"] == "Café"
    assert mg.load(write(text, encoding=encoding)).model_dump() == clean


@pytest.mark.parametrize("name", builtins())
def test_a_shown_scenario_loads_as_the_same(name, write, cli):
    status, text, _ = cli("show", name)
    assert status == 0
    for shown in (text, mg.load(name).to_yaml()):
        assert mg.load(write(shown, f"{name}.yaml")).model_dump() == mg.load(name).model_dump()
    assert name in cli("scenarios")[1]


def test_extends_merges_removes_and_replaces(write):
    write(TEXT, "base.yaml")
    changes = "series: {price: {values: [1]}}\ncomponents: {grid: {sell_price: 0.1}}\n"
    changes += "bus: !replace {}\nstressors: {cut: null}"
    scenario = mg.load(write(f"extends: base.yaml\n{changes}"))
    assert (scenario.components["grid"].buy_price, scenario.components["grid"].sell_price) == ("price", 0.1)
    assert (scenario.series["price"].daily, scenario.bus.order, scenario.stressors) == (None, [], {})


def test_parameters_and_overrides():
    scenario = site({"parameters": {"size": 4}, "components.battery.max_kw": "${size / 2}"})
    assert scenario.components["battery"].max_kw == 2
    assert scenario.override(["parameters.size=6"]).components["battery"].max_kw == 3
    changed = mg.load("factory", {"agents.pv.observe.production.window": 2})
    assert changed.agents["bess"].observe["production"].window == 5  # an alias of the same mapping


def test_a_split_may_differ():
    scenario = site({"splits.validation.set": {"components.grid.buy_price": 1}})
    costs = [mg.evaluate(scenario, "idle", split=split).records()[0]["cost"] for split in ("validation", "test")]
    assert costs == pytest.approx([7 - 0.8, 2.1 - 0.8])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("components.bess.capcity_kwh=5", "components.bess: unknown key 'capcity_kwh'. Did you mean 'capacity_kwh'?"),
        ("componets={}", "Did you mean 'components'?"),
        ("components.bess.type=batery", "Did you mean 'battery'?"),
        ("components.bess.capacity_kwh=-1", "components.bess.capacity_kwh: input should be greater than 0"),
        ("components.bess.start_kwh=2000", "components.bess: start_kwh (2000) must lie between"),
        ("components.bess.max_kw=.nan", "components.bess.max_kw: input should be a finite number"),
        ("components.bess.max_kw=null", "components.bess.max_kw: this field is required"),
        ("components.bess.count=1000000000", "components.bess.count"),
        ("components.pv.profile=sun", "components.pv.profile: unknown series 'sun'"),
        ("series.pv={values: [1, .nan]}", "series.pv.values.1: input should be a finite number"),
        ("series.pv={file: absent.csv, column: pv}", "series.pv: there is no file"),
        ("series.pv.column=pv-11", "series.pv: unknown"),
        ("series.load.scale=-1", "components.consumer: its profile is mostly negative"),
        ("splits.test.periods=[2030-01-01, 2030-01-02]", "series.pv covers 2016-01-01 to 2016-12-31"),
        ("splits.test.periods=[2016-04-10, 2016-04-12]", "overlaps the test split"),
        ("step_minutes=7", "step_minutes: 7 must"),
        ("episode=soon", "episode: cannot read 'soon' as a time"),
        ("format=2", "reads format 1"),
        ("bus.order=[bes]", "bus.order: unknown component 'bes'. Did you mean 'bess'?"),
        ("agents.bess.observe.own.signal=bess.sco", "agents.bess.observe.own: unknown signal 'bess.sco'"),
        ("agents.fac.act.component=fcp", "fcp has two agents, fcp and fac"),
        ("agents.bess.policy=pv", "agents pv and bess cannot share the policy 'pv'"),
        ("parameters.cliping=1", "Did you mean 'clipping'?"),
        ("episode", "write it as a.b=value"),
    ],
)
def test_bad_input_names_the_field(cli, change, message):
    status, out, err = cli("evaluate", "factory", "-c", "rule", "--json", "--set", change)
    assert (status, out) == (2, "")
    assert message in err


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BOMB, "aliases expanded"),
        ("a: &a [*a]", "nested deeper"),
        ("a: " + "[" * 5000, "not valid YAML"),
        ("#" * 1_000_001, "larger than the limit"),
        ("", "a YAML mapping"),
        ("\x00\x01", "not valid YAML"),
        (TEXT + "episode: 2h", "line 14: the key 'episode' is given twice"),
        (TEXT.replace("  order", "\torder"), "line 11: not valid YAML: use spaces"),
        ("extends: site.yaml", "in a circle"),
        ("a: !!python/object/apply:os.getcwd []", "not valid YAML"),
    ],
    ids=lambda value: value[:12],
)
def test_a_bad_file_is_refused(write, text, message):
    with pytest.raises(mg.InputError, match=message):
        mg.load(write(text))


def test_a_missing_scenario():
    with pytest.raises(mg.InputError, match="Did you mean 'factory'"):
        mg.load("factroy")
    with pytest.raises(mg.InputError, match=r"no scenario file .*absent\.yaml"):
        mg.load("absent.yaml")


@pytest.mark.parametrize(
    "text", ["__import__('os')", "a.b.c", "().__class__", "[x for x in y]", "'a'", "a[0]", "abs(a, b)", "lambda: 1"]
)
def test_an_expression_runs_no_code(text):
    with pytest.raises(mg.InputError):
        parse(text)


@pytest.mark.parametrize(("price", "hint"), [(85, "per MWh"), (8e-5, "per Wh")])
def test_a_price_in_an_unlikely_unit_is_refused(price, hint):
    with pytest.raises(mg.InputError, match=f"components.grid: buy_price .* {hint}"):
        mg.evaluate(site({"series.price": {"values": [price]}, "components.grid.buy_price": "price"}), "idle")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("components: {grid: {buy_price: 0,25}}", "line 2: a comma ends the value before '25'"),
        ("components: {grid: {buy_price: 0, 25}}", "components.grid: unknown key '25'"),
        ("components: {grid: {sel_price: null}}", "Did you mean 'sell_price'"),
        ("components: {grid: {sell_price: }}", "components.grid.sell_price"),
        ("components: {gird: null}", "components.gird"),
        ("stressors: {cat: null}", "stressors.cat"),
        ("episodes: null", "Did you mean 'episode'"),
    ],
)
def test_a_slip_is_refused_under_extends(write, change, message):
    write(TEXT, "base.yaml")
    with pytest.raises(mg.FileError, match=message):
        mg.load(write(f"extends: base.yaml\n{change}"))


def test_null_may_name_an_optional_field_or_one_of_a_replaced_source(write):
    write(TEXT.replace("    daily:", "    scale: 2\n    daily:"), "base.yaml")
    scenario = mg.load(write("extends: base.yaml\nobjective: null\nseries: {price: {values: [1], scale: null}}"))
    assert (scenario.objective, scenario.series["price"].scale) == (None, 1)


@pytest.mark.parametrize(
    ("path", "nearest"),
    [
        ("components.grid.sel_price", "sell_price"),
        ("components.gird", "grid"),
        ("stressors.cat", "cut"),
        ("stressors.cut.daly", None),
        ("training.ppo.lrr", "lr"),
        ("episodes", "episode"),
    ],
)
def test_a_misspelt_null_is_refused_in_overrides_and_in_a_splits_set(write, path, nearest):
    message = f"cannot remove {path}: unknown key .* " + (f"Did you mean '{nearest}'" if nearest else "")
    with pytest.raises(mg.InputError, match=message):
        mg.load(write(TEXT), iter([f"{path}=null"]))
    with pytest.raises(mg.InputError, match=message):
        mg.load(mg.load(write(TEXT)), {path: None})
    with pytest.raises(mg.InputError, match=message):
        mg.load(write(TEXT)).override({path: None})
    with pytest.raises(mg.FileError, match=f"splits.train.set: {message}"):
        mg.load(write(TEXT + f"splits: {{train: {{set: {{{path}: null}}}}}}"))


def test_a_null_override_of_a_field_that_is_not_given_keeps_its_default(write):
    nulls = dict.fromkeys(["splits.train.set", "components.grid.sell_price", "training.steps", "metrics"])
    assert mg.load(write(TEXT), nulls).model_dump() == mg.load(write(TEXT)).model_dump()


TAGS = ["bool", "int", "float", "timestamp", "binary", "null", "str", "set", "omap", "pairs", "map", "seq", "merge"]
ODD = [
    "x",
    '""',
    "[]",
    "{}",
    "[1]",
    "{a: 1}",
    "[{a: 1}]",
    "/w==",
    "2024-13-45",
    "1:x",
    '"\\ud800"',
    '"\\UFFFFFFFF"',
    "=",
    "~",
]


@pytest.mark.parametrize("tag", ["", "!replace", "!own", *(f"!!{tag}" for tag in TAGS)])
@pytest.mark.parametrize("place", ["name: {}", "parameters: {{? {} : 1}}", "extends: {}", "<<: {}"])
def test_no_tag_or_scalar_raises_anything_but_a_file_error(write, tag, place):
    refused = 0
    for value in ODD:
        try:
            mg.load(write(TEXT + place.format(f"{tag} {value}"))).to_yaml().encode()
        except mg.FileError:
            refused += 1
    assert refused


@pytest.mark.parametrize(
    ("text", "message"),
    [("name: !!bool x", "line 1: not valid YAML: cannot read 'x' as !!bool"), ("a: {7: 1, 07: 2}", "given twice")],
)
def test_a_bad_scalar_is_named(write, text, message):
    with pytest.raises(mg.FileError, match=message):
        mg.load(write(text))


def test_an_override_that_is_no_data_is_refused():
    with pytest.raises(mg.InputError, match="the value of name holds something"):
        mg.load("factory", {"name": object()})
