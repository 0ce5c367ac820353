"""Every example in the manual runs as it is printed, but on a smaller budget, or else is checked without running."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path
from types import ModuleType

import pytest
from jsonschema import Draft7Validator

import marl_grid as mg
from marl_grid.control.genetic import Genetic
from marl_grid.evaluation.fitting import fit
from marl_grid.evaluation.survival import run_survival
from marl_grid.scenario.json_schema import json_schema
from marl_grid.scenario.yaml_file import parse_yaml
from tests.docs import shell
from tests.docs.pages import PAGES, ROOT, Block, blocks, code, name_of, prose

DOCS, CUSTOM = ROOT / "docs", ROOT / "examples" / "custom"
ONLY_CHECKED = re.compile(
    r"--address|s3://"  # needs a cluster or a store
    r"|data fetch|experiments/"  # needs a download
    r"|^marl-grid (tune|bench|demo|compare .* --workers)\b|searches/"  # takes minutes, and has tests of its own
)
SHORT_TEST = {"splits.test.episode": "5d", "splits.test.max_episodes": 1}
SHORT_SIZING = {"splits.test.periods": "[2016-08-01, 2016-08-01]", "splits.train.periods": "[2016-07-04, 2016-07-05]"}
SHORT_HARDENING = {"training.hardening.searches": 1, "training.hardening.search_steps": 2000}
SHORT_TRAINING = {
    "splits.validation.episode": "1d",
    "splits.validation.max_episodes": 2,
    "training.ppo.worlds": 8,
    "training.validations": 1,
}


def flags(overrides):
    return [word for path, value in overrides.items() for word in ("--set", f"{path}={value}")]


def shortened(words):
    """A command with a tiny budget. Later flags override earlier ones."""
    if words[1] == "compare":
        return [*words, "--steps", "1024", "--seeds", "2", *flags(SHORT_TRAINING | SHORT_TEST)]
    if words[1] == "train":
        budget = [] if "--resume" in words and "--minutes" not in words else ["--steps", "1024"]
        budget += flags(SHORT_HARDENING) * ("--harden" in words)
        budget += flags({"training.imitation_steps": 300}) * bool(re.search("--harden|start_from", " ".join(words)))
        return [*words, *budget, *flags(SHORT_TRAINING), *(["--seeds", "2"] if "--seeds" in words else [])]
    if words[1] == "size":
        budget = ["--steps", "1024", *flags(SHORT_TRAINING)] if "train" in words else []
        return [*words, *budget, "--samples", "24", "--survival", "2h", *flags(SHORT_SIZING)]
    if words[1] not in ("evaluate", "stress") or "worst-" in words[2]:
        return words
    samples = ["--samples", "32"] if {"--samples", "--sweep", "--search"} & set(words) else []
    daily = mg.load(words[2]).episode == 24
    return [*words, *samples, *flags({"splits.test.max_episodes": 2} if daily else SHORT_TEST)]


class Reader:
    """Follows a page from top to bottom in an empty folder, with the files that the page takes for granted."""

    def __init__(self, cli):
        self.cli, self.printed, self.names = cli, {}, {}
        Path("data").mkdir()
        for copy in ("data/example-site.csv", "export.csv"):
            shutil.copy(ROOT / "data" / "example-site.csv", copy)
        shutil.copy(ROOT / "data" / "example-rate.json", "data")

    def follow(self, page):
        for block in sorted(blocks(page), key=lambda block: block.language != "csv"):
            self.take(block)

    def take(self, block):
        ways = {"sh": self.sh, "python": self.python, "yaml": self.yaml, "csv": self.csv, "text": lambda _: None}
        assert block.language in ways, f"no test covers a block in {block.language!r}"
        ways[block.language](block.code)

    def sh(self, text):
        lines = list(shell.commands(text))
        for words in lines:
            shell.check(words)
        if any(ONLY_CHECKED.search(" ".join(words)) for words in lines):  # the other lines depend on that one
            return
        for words in (words for words in lines if words[0] == "marl-grid"):
            words, target = (words[:-2], Path(words[-1])) if ">" in words else (words, None)
            status, self.printed[words[1]], errors = self.cli(*shortened(words)[1:])
            assert status == 0, f"{shlex.join(words)}\n{errors}"
            if target:
                target.parent.mkdir(exist_ok=True)
                target.write_text(self.printed[words[1]])

    def python(self, text):
        """A block whose first line is a comment with a file's name is saved as that file. Any other is run."""
        if named := re.match(r"# (\w+\.py)\n", text):
            Path(named[1]).write_text(text)
        else:
            exec(text, self.names)

    def yaml(self, text):
        data = json.loads(json.dumps(parse_yaml(text)))
        Draft7Validator(json_schema()).validate(data)
        Path("example.yaml").write_text(text)
        site = mg.load("example.yaml")
        if site.agents:
            site.preload()
        site = site.override(SHORT_TEST)
        result = mg.stress(site, "rule", list(data["stressors"])) if "stressors" in data else mg.evaluate(site, "rule")
        assert result.summary()["cost"].notna().all()

    def csv(self, text):
        """A table, in a file that is named after its last column."""
        Path(text.splitlines()[0].split(",")[-1] + ".csv").write_text(text)


@pytest.fixture
def reader(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(Genetic.__init__, "__defaults__", (8, 2))
    for name, value in {"POPULATION": (8, 8), "GENERATIONS": (1, 1), "_fits": {}}.items():
        monkeypatch.setattr(fit, name, value)
    yield Reader(cli)
    for module in ("parts", "nets", "kl_ppo", "marl_grid_runtime"):
        sys.modules.pop(module, None)


def tutorial(reader, page, monkeypatch):
    reader.follow(page)
    assert [Path("site.yaml").read_text()] == code(page, "yaml")
    assert all(Path(name).stat().st_size > 10_000 for name in ("days.html", "fit.html", "report/report.html"))
    assert all(word in reader.printed["stress"] for word in ("runs/site", "optimum", "blackouts"))


def python_api(reader, page, monkeypatch):
    """Its own parts are those of examples/custom, which its commands then run."""
    shutil.copytree(CUSTOM, ".", dirs_exist_ok=True)
    parts = [text for text in code(page, "python") if re.search(r"^(class|def) ", text, re.M)]
    assert (
        "\n\n".join([code(DOCS / "components.md", "python")[0], *parts])
        == (CUSTOM / "parts.py").read_text().split("\n\n", 1)[1]
    )
    for text in code(page, "yaml"):
        assert set(text.splitlines()) <= set((CUSTOM / "scenario.yaml").read_text().splitlines())
    for block in blocks(page):
        if block.language != "yaml" and block.code not in parts:
            reader.take(block)
    assert "parts:SunHeating" in reader.printed["stress"] and "eclipse" in reader.printed["stress"]
    assert set(reader.names["result"].summary()["controller"]) == {"agents", "rule"}
    assert Path("report.html").is_file()


def scenarios(reader, page, monkeypatch):
    reader.follow(page)
    Path("site.yaml").write_text(code(page, "yaml")[0])
    cost = mg.stress("site.yaml", ["idle", "rule"]).summary().groupby("controller")["cost"].mean()
    assert cost["rule"] < cost["idle"]
    assert mg.gym_env("site.yaml").reset(seed=0)[0].shape == (3,)


def deployment(reader, page, monkeypatch):
    for block in blocks(page):
        with monkeypatch.context() as patch:
            if block.language == "python":
                patch.syspath_prepend(Path("export").resolve())
                patch.chdir("export")
            reader.take(block)
    assert reader.names["decision"].problem is None


def components(reader, page, monkeypatch):
    """Its tank and its pump are components for which `optimum` has the right equations."""
    monkeypatch.setitem(sys.modules, "script", script := ModuleType("script"))
    names = reader.names = vars(script)
    reader.follow(page)
    site = names["site_with"](tank=names["tank"], pump=names["pump"])
    row = mg.evaluate(site, "optimum").records()[0]
    assert row["wear_cost"] == pytest.approx(0.5 * (15 + 10 + 5)) and row["gas_cost"] == pytest.approx(0)
    assert [row["cost"], row["planned_cost"]] == pytest.approx([6 * 0.05 + 18 * 0.3 + (12 + 30) * 0.05 + 15] * 2)


def components_reference(reader, page, monkeypatch):
    """A built-in step runs on tensors, and so does a user's own that is written as the page says."""
    reader.follow(page)
    asked_kw, context = reader.names["asked_kw"], reader.names["context"]
    assert asked_kw.grad.item() == pytest.approx(-1 / 0.8)

    class Heater(mg.Component):
        runs_on_tensors = True

        def limits(self, own, context):
            return -self.array_namespace(own["room_kw"]).minimum(3.0, own["room_kw"]), 0.0

    asked_kw.grad = None
    Heater(type="heater").limits({"room_kw": asked_kw}, context)[0].sum().backward()
    assert asked_kw.grad.item() == -1


def research(reader, page, monkeypatch):
    """The reader's own method goes through the comparison and the stress test."""
    reader.follow(page)
    table = json.loads(Path("runs/table/summary.json").read_text())
    assert all(name in json.dumps(table) for name in ("kl_ppo:KlPpo", "mappo", "mpc-learned"))
    assert "kl_ppo-KlPpo" in Path("report/report.html").read_text()


def sizing(reader, page, monkeypatch):
    """Its YAML is from the two examples, and the design that it names for the clinic survives as it says."""
    shutil.copytree(ROOT / "examples", "examples", ignore=shutil.ignore_patterns("*.py", "custom", "mqtt"))
    lines = {line for name in ("business", "clinic") for line in Path(f"examples/{name}.yaml").read_text().splitlines()}
    for block in blocks(page):
        if block.language == "yaml":
            assert set(block.code.splitlines()) <= lines
        else:
            reader.take(block)
    assert all("Recommendation" in Path(name, "report.html").read_text() for name in ("business", "clinic"))
    clinic = mg.load("examples/clinic.yaml", {"parameters": {"pv_kwp": 30, "battery_kwh": 15, "generators": 2}})
    chance = run_survival(clinic, "rule", "72h", lole=False).summary["survival_probability"][0]
    assert chance >= 0.99 and f"stays on throughout is {chance:.1%}" in " ".join(page.read_text().split())


WITH_MORE_TO_CHECK = {
    DOCS / "sizing.md": sizing,
    DOCS / "tutorial.md": tutorial,
    DOCS / "python.md": python_api,
    DOCS / "scenarios.md": scenarios,
    DOCS / "deployment.md": deployment,
    DOCS / "components.md": components,
    DOCS / "reference" / "components.md": components_reference,
    DOCS / "research.md": research,
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name_of)
def test_a_pages_examples(page, reader, monkeypatch):
    if page in WITH_MORE_TO_CHECK:
        WITH_MORE_TO_CHECK[page](reader, page, monkeypatch)
    else:
        reader.follow(page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_code_stands_outside_the_blocks_that_are_tested(page):
    assert not re.findall(r"^ *(?:```|~~~).*|(?<=\n\n)(?: {4}|\t)\S.*", prose(page), re.M)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_commands_in_the_text_exist_with_their_flags(page):
    for text in set(re.findall(r"`((?:marl-grid|python|make) [^`]+)`", prose(page))):
        words = shlex.split(text)
        if words[0] != "marl-grid":
            shell.check(words)
            continue
        command, rest = shell.subcommand(words)  # a command in a sentence may lack its arguments
        known = {flag for option in command.params for flag in (*option.opts, *option.secondary_opts)}
        assert {word for word in rest if word.startswith("-")} <= {*known, "--help"}, text


@pytest.mark.parametrize(
    "block",
    [
        Block("", "marl-grid scenarios"),
        Block("toml", "a = 1"),
        Block("sh", "rsync a b"),
        Block("sh", "make nothing"),
        Block("sh", "marl-grid teach factory"),
        Block("sh", "marl-grid tune factory --out a --hours 1"),
        Block("sh", "marl-grid tune factry --out a"),
        Block("sh", "marl-grid data fetch nothing"),
        Block("sh", "marl-grid bench --only nothing"),
        Block("sh", "marl-grid evaluate factory -c runs/absent"),
        Block("sh", "python -m experiments.nothing.run"),
        Block("sh", "python -m experiments.site.run --slow"),
        Block("yaml", "extends: island\nbus: {order: [nothing]}"),
        Block("python", "import marl_grid as mg; mg.nothing"),
    ],
    ids=lambda block: block.code,
)
def test_a_block_that_is_wrong_or_not_covered_fails(reader, block):
    with pytest.raises((Exception, SystemExit)):
        reader.take(block)


def test_each_custom_part_has_its_effect(reader):
    result = mg.stress(CUSTOM / "scenario.yaml", {"sun": "parts:SunHeating", "idle": "idle"})
    idle, sun, dark = result.trace("idle"), result.trace("sun"), result.trace("idle", "eclipse")
    assert idle["tank.gas_cost"].to_numpy() == pytest.approx(0.5 * 0.14)
    assert sun["bus.cost"].sum() < idle["bus.cost"].sum() and sun["tank.heat_kwh"].max() <= 12 + 1e-9
    evening = idle["grid.import_kw"][idle["clock.hour"].between(17, 19)].sum()
    assert idle["reward.heater.evening"].sum() == pytest.approx(-0.05 * evening) and evening > 0
    assert dark["series.pv"][11] == pytest.approx(0.1 * idle["series.pv"][11]) and idle["series.pv"][11] > 0
    with pytest.raises(mg.InputError, match="needs a component called tank"):
        mg.evaluate("island", "parts:SunHeating")
    week = mg.load(CUSTOM / "scenario.yaml", {"splits.test.episode": "2d", "splits.test.max_episodes": 1})
    best, planned, rule = mg.evaluate(week, ["optimum", "mpc", "parts:SunHeating"]).records()
    assert best["cost"] == pytest.approx(best["planned_cost"]) and best["cost"] <= min(planned["cost"], rule["cost"])
