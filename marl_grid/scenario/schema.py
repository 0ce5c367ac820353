"""The scenario: a plant, its agents, its splits, its stressors and how it is trained."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, TypeAdapter, ValidationError, model_validator

from marl_grid.core.base import InputError, Spec, unknown
from marl_grid.core.expression import Formula
from marl_grid.core.times import Hours
from marl_grid.profiles.splits import SPLITS, Splits, check_held_out
from marl_grid.profiles.timeline import Timeline
from marl_grid.scenario import checks, editing, networks
from marl_grid.scenario.checks import at, explain
from marl_grid.scenario.default_observations import default_observations
from marl_grid.scenario.economics import Economics
from marl_grid.scenario.metric_names import taken_names
from marl_grid.scenario.scaling import resolve_agents
from marl_grid.scenario.search import SearchSpec
from marl_grid.scenario.training import TrainingSpec
from marl_grid.scenario.yaml_file import dump_yaml
from marl_grid.sim.plant import Name, Plant
from marl_grid.sim.simulator import Simulator
from marl_grid.sim.stressors import Combination, Stressor, parts_of
from marl_grid.task.agent import AgentSpec
from marl_grid.task.filters import Filter, FilterSpec, make_filter, path_of
from marl_grid.task.terms import Metric, Term, derived_metrics

FORMAT = 1
_COMBINATION: TypeAdapter[list[Stressor]] = TypeAdapter(Combination)


class Objective(Spec):
    """A weighted sum of powers over an episode's steps. With it, `optimum` minimises this sum and not `cost`."""

    tracking: float = Field(0, ge=0)
    """The weight of the distance between each `follower` component's output and its profile."""
    imbalance: float = Field(0, ge=0)
    """The weight of the absolute imbalance between production and consumption."""
    control: float = Field(0, ge=0)
    """The weight of the absolute power of generators and flexible loads."""
    unit_kw: float = Field(1, gt=0)
    """The power in kW by which the sum is divided."""


class Scenario(Plant):
    """A site and the task of controlling it. In Python, `marl_grid.load` returns it as a read-only object."""

    format: int = FORMAT
    """The version of the scenario file format."""
    name: str = "site"
    """The scenario's title, which reports show."""
    description: str = ""
    """A free text that says what the scenario is about."""
    parameters: dict[Name, float] = {}
    """Named numbers that any other field can use in an expression, as in `${households * 2}`."""
    episode: Hours | None = None
    """The duration of an episode, such as `1d`. By default, an episode is one whole period of its split."""
    finite: bool = False
    """If true, the task ends with the episode. If false, the episode is only cut off, and learning algorithms estimate
    the rewards that would have followed."""
    splits: Splits = Splits()
    """The days that are used for training, for validation and for the test."""
    agents: dict[Name, AgentSpec] = Field({}, max_length=200)
    """The agents that learn to control the components, by name."""
    filters: list[str | FilterSpec] = Field([], max_length=20)
    """Filters that may change each command before the site gets it: `guard`, or your own as `module:Class`. They apply
    in the order of the list, both in training and in scoring."""
    reward_sharing: float = Field(0, ge=0, le=1)
    """How far the agents share their rewards. With 0 each agent gets its own reward, with 1 each gets the mean of all
    agents, and a value between blends the two."""
    endings: dict[Name, Term] = {}
    """Conditions that end an episode early, by name. The load of the remaining steps then counts as unserved."""
    objective: Objective | None = None
    """The weights of the metric `objective`, for a site that is scored on tracking and balance and not on money."""
    metrics: dict[Name, Metric] = {}
    """Your own metrics, by name. They are reported beside the built-in ones."""
    score: Formula = "cost"
    """An expression of metrics that ranks policies on the validation split. A lower score is better."""
    stressors: dict[str, Combination] = Field({}, max_length=200)
    """The disturbances that `marl-grid stress` tests, by name."""
    training: TrainingSpec = TrainingSpec()
    """The default settings of `marl-grid train`."""
    search: SearchSpec = SearchSpec()
    """The default settings of `marl-grid tune`."""
    economics: Economics = Economics()
    """The capital costs, lifetimes and discount rate that `marl-grid size` uses."""

    _source: dict[str, Any] = PrivateAttr(default_factory=dict)
    _timelines: dict[str, Timeline] = PrivateAttr(default_factory=dict)
    _derived: dict[str, Any] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for where, hours in {
            "episode": self.episode,
            **{f"splits.{s}.episode": getattr(self.splits, s).episode for s in SPLITS},
        }.items():
            if hours is not None and round(hours / self.hours) < 1:
                raise InputError(f"{where}: an episode must last at least one step")
        for name, agent in self.agents.items():
            if not agent.observe:
                with at(f"agents.{name}.observe"):
                    self.agents[name] = agent.model_copy(update={"observe": default_observations(self, agent)})
        if self.network and self.objective:
            raise InputError(
                "objective: it leaves the imbalance to the controller, and on a network the slack takes that"
            )
        signals = checks.check_task(self, self.agents, self.endings, self.metrics)
        self._derived["signals"] = signals
        taken = taken_names(self, self.agents, signals, "objective" if self.objective else "cost")
        if clashes := [name for name in self.metrics if name in taken]:
            raise InputError(f"metrics.{clashes[0]}: the results already hold a figure of that name. Choose another")
        for name, expression in derived_metrics(self.metrics).items():
            if missing := expression.names - taken - self.metrics.keys():
                raise InputError(f"metrics.{name}.of: {unknown('metric', min(missing), {*self.metrics, 'cost'})}")
        for name, combination in self.stressors.items():
            with at(f"stressors.{name}"):
                for stressor in combination:
                    stressor.check(self, signals)
        for split in SPLITS:
            with at(f"splits.{split}.stressors"):
                for text in getattr(self.splits, split).stressors:
                    self.stressor(text)
        self.make_filters()
        self.economics.prices(self)
        return self

    @property
    def floats(self) -> bool:
        return self.objective is not None or super().floats

    @classmethod
    def build(cls, source: Mapping[str, Any], overrides: editing.Overrides = ()) -> Scenario:
        """Check a scenario's data, which holds no `extends`."""
        source = editing.override(source, overrides)
        editing.anchor_files(source, Path.cwd())
        if (version := source.get("format", FORMAT)) not in (FORMAT, str(FORMAT)):
            raise InputError(f"format: this version of marl-grid reads format {FORMAT}, not {version!r}")
        try:
            parameters = source.get("parameters")
            scenario = cls.model_validate(
                editing.substitute(editing.flatten(source), parameters if isinstance(parameters, dict) else {})
            )
        except ValidationError as error:
            raise explain(error) from None
        scenario._source = {"format": FORMAT} | source
        return scenario

    def override(self, overrides: editing.Overrides) -> Scenario:
        """A scenario with some fields replaced, by dotted path: `{"components.battery.max_kw": 5}`."""
        changes = overrides if isinstance(overrides, Mapping) else list(overrides)
        scenario = self._changed(changes)
        editing.check_nulls(self._source, changes, lambda: scenario)
        return scenario

    def _changed(self, changes: editing.Overrides) -> Scenario:
        scenario = self.build(self._source, changes)
        scenario._timelines = self._timelines
        return scenario

    def to_yaml(self) -> str:
        """The scenario as one file that extends no other."""
        return dump_yaml(self._source)

    def _imported_limits(self) -> set[str]:
        """The kinds of limit, such as `max_loading`, that the network's file sets for some of its elements."""
        return networks.imported_limits(self._derived.get("unsplit source", self._source).get("network"))

    def for_split(self, split: str) -> Scenario:
        """The scenario as it is in a split, with the split's `set` applied."""
        if split not in SPLITS:
            raise unknown("split", split, SPLITS)
        if not (changes := getattr(self.splits, split).set):
            return self
        if split not in self._derived:
            with at(f"splits.{split}.set"):
                self._derived[split] = self._changed(changes | {f"splits.{split}.set": None})
            self._derived[split]._derived["unsplit source"] = self._source
        return self._derived[split]

    def unsplit(self) -> Scenario:
        """The scenario that this one was made from by `for_split`. The environments take their agents from it."""
        if "unsplit source" in self._derived and "unsplit" not in self._derived:
            self._derived["unsplit"] = self.build(self._derived["unsplit source"])
            self._derived["unsplit"]._timelines = self._timelines
        return self._derived.get("unsplit", self)

    def timeline(self, split: str) -> Timeline:
        """The data of a split. They are read once, and then travel with the scenario."""
        own = self.for_split(split)
        if (known := own._derived.get(f"timeline/{split}")) is not None:
            return known
        if self.splits.held_out == "units" and not self.splits.in_sample:
            check_held_out({name: self.unsplit().for_split(name).series for name in SPLITS})
        settings = own.model_dump(mode="json", include={"series", "step_minutes", "episode"}, serialize_as_any=True)
        days = own.splits.model_dump(mode="json", exclude={name: {"set", "stressors", "stressed"} for name in SPLITS})
        if (key := json.dumps([split, settings, days])) not in self._timelines:
            self._timelines[key] = Timeline(own.series, own.splits, split, own.step_minutes, own.episode)
        checks.check_values(own, self._timelines[key])
        return own._derived.setdefault(f"timeline/{split}", self._timelines[key])

    def simulator(
        self, split: str, n: int, stressors: Sequence[Sequence[Stressor]] = (), stressed: float = 1.0
    ) -> Simulator:
        """A simulator of `n` worlds on a split. The share `stressed` of its episodes draws one of `stressors`."""
        timeline = self.timeline(split)
        for combination in stressors:
            for stressor in combination:
                stressor.check_window(self.hours, timeline.steps)
        return Simulator(self.for_split(split), timeline, n, stressors, stressed)

    def stressor(self, text: str) -> list[Stressor]:
        """The checked stressors of a name, a line, or several of those joined by `+`."""
        if text in self.stressors:
            return self.stressors[text]
        found = []
        for part in parts_of(text):
            if part not in self.stressors and len(part.split()) < 2:
                raise unknown("stressor", part, self.stressors)
            with at(f"stressor {part!r:.200}"):
                found += self.stressors.get(part) or _COMBINATION.validate_python(part)
                for stressor in found:
                    stressor.check(self, self._derived["signals"])
        return found

    def resolved_agents(self) -> dict[str, AgentSpec]:
        """The agents with every range, offset and scale filled in. These are the same in all splits."""
        if "agents" not in self._derived:
            if not self.agents:
                raise InputError("agents: the scenario has none, so there is nothing to train or act")
            self._derived["agents"] = resolve_agents(self, self.agents, lambda n: self.simulator("train", n))
        return self._derived["agents"]

    def make_filters(self) -> list[Filter]:
        """A new, checked instance of each of its filters."""
        made = []
        for number, entry in enumerate(self.filters):
            with at(f"filters.{number}"):
                made.append(make_filter(entry))
                made[-1].check(self)
        return made

    def preload(self) -> None:
        """Read what training needs, so that a pickled scenario works on a machine without the files."""
        self.resolved_agents()
        self.timeline("train")
        self.timeline("validation")

    def commanded_by(self, agent: str) -> list[str]:
        """The components that an agent commands. It is empty for a name that is no agent's."""
        return self.agents[agent].components if agent in self.agents else []

    def signals_by_unit(self) -> set[str]:
        """The signals that its metrics read unit by unit. A trace must not sum these over their units."""
        return {name for metric in self.metrics.values() if metric.by_unit for name in metric.names()}

    def import_paths(self) -> set[str]:
        """The user's own classes and functions that it names."""
        terms = [term for agent in self.agents.values() for term in (*agent.observe.values(), *agent.reward.values())]
        lines = [text for split in SPLITS for text in getattr(self.splits, split).stressors]
        stressors = [stressor for text in (*self.stressors, *lines) for stressor in self.stressor(text)]
        functions = {item.function for item in (*terms, *self.endings.values(), *stressors)}  # type: ignore[attr-defined]
        classes = {c.type for c in self.components.values()} | set(map(path_of, self.filters))
        return {path for path in functions | classes if path and ":" in path}

    def modules(self) -> list[str]:
        """The modules of its `import_paths`, in any split."""
        return sorted({path.split(":")[0] for split in SPLITS for path in self.for_split(split).import_paths()})
