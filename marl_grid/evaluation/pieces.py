"""A study is cut into *pieces*, each of which any process can run from plain data.

The last digits of a score can depend on which episodes share a batch. So the cuts follow from the study alone, and
never from who runs it. The code of a study is a generator, `Work`: it yields the pieces that it needs next, and is sent
their results. That lets `together` put the next pieces of many searches on the workers at once.
"""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from marl_grid.control.base import Controller
from marl_grid.control.roles import modes_of
from marl_grid.core.base import Array
from marl_grid.evaluation.controller_kinds import holds, solves
from marl_grid.scenario.schema import Scenario

Data = dict[str, Array]
"""The result of a piece: arrays of numbers or texts, by name."""
_T = TypeVar("_T")
_SMALL_SITE_UNITS, _MOST_PARTS = 4, 16


@dataclass(frozen=True)
class Job:
    """What all the pieces of a study share."""

    scenario: Scenario
    split: str
    controllers: dict[str, Controller]
    modules: tuple[str, ...] = ()
    """The user's own modules that its stressors name."""


class Piece(Protocol):
    """A dataclass of plain data. Its result depends on the job and on its compared fields alone."""

    @property
    def progress(self) -> int:
        """What it adds to the count of the study's progress."""

    def run(self, job: Job) -> Data: ...


Work = Generator[Sequence[Piece], Iterator[Data], _T]
"""A study's generator. It must read all the results that it is sent, in order, before it yields again or returns."""


def run_piece(job: Job, piece: Piece) -> Data:
    """A piece's result."""
    return piece.run(job)


class Crew:
    """Runs the pieces of a study. This base class runs them in this process, with no progress bar and no store."""

    def start(self, job: Job, unit: str, total: int) -> None:
        """Take on a job, whose pieces have a `progress` of `total` in all. It is counted in a `unit`."""
        self.job = job

    def results(self, pieces: Sequence[Piece]) -> Generator[Data, None, None]:
        """The result of each piece, in order."""
        return (piece.run(self.job) for piece in pieces)

    def do(self, work: Work[_T]) -> _T:
        """Run some work to its end."""
        try:
            pieces = next(work)
            while True:
                with closing(self.results(pieces)) as results:
                    pieces = work.send(results)
        except StopIteration as end:
            return end.value


def here(job: Job, work: Work[_T]) -> _T:
    """Do some work in this process."""
    crew = Crew()
    crew.start(job, "", 0)
    return crew.do(work)


def together(works: Iterable[Work[_T]]) -> Work[list[_T]]:
    """Several works as one, which asks for the next pieces of them all at once."""
    running: dict[int, Work[_T]] = dict(enumerate(works))
    values: dict[int, _T] = {}
    sent: dict[int, Any] = dict.fromkeys(running)
    while True:
        asked = {}
        for at, results in sent.items():
            try:
                asked[at] = running[at].send(results)
            except StopIteration as end:
                values[at] = end.value
        if not asked:
            return [values[at] for at in running]
        results = yield list(itertools.chain.from_iterable(asked.values()))
        sent = {at: itertools.islice(results, len(pieces)) for at, pieces in asked.items()}


def filed(folder: str, arrays: Mapping[str, Array]) -> Data:
    """Arrays with `folder/` before their names."""
    return {f"{folder}/{name}": values for name, values in arrays.items()}


def within(folder: str, data: Mapping[str, Array]) -> Data:
    """The inverse of `filed`."""
    return {name[len(folder) + 1 :]: values for name, values in data.items() if name.startswith(f"{folder}/")}


def parts_of(batch: slice, controller: Controller, scenario: Scenario) -> list[slice]:
    """A batch of worlds as pieces. It stays whole unless the controller solves a problem for each world.

    Each piece pays for stepping the simulator, so it gets enough worlds for their solving to outweigh that. A plan of
    a whole episode is quick unless it has integer choices, and replanning is quick only on the smallest sites.
    """
    count = batch.stop - batch.start
    if not solves(controller):
        return [batch]
    curved = any(part.approximated() or part.needs_commitment() for part in scenario.components.values())
    if curved or modes_of(scenario) or holds(controller, "Genetic"):
        fewest = 1
    elif holds(controller, "Mpc"):
        fewest = 1 if scenario.unit_count > _SMALL_SITE_UNITS else 4
    else:
        fewest = 8
    size = min(max(count // 4, fewest), max(4 * fewest, count // _MOST_PARTS))
    pieces = -(-count // size)
    edges = [batch.start + at * count // pieces for at in range(pieces + 1)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))
