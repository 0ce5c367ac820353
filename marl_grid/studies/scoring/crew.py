"""The crew of `evaluate` and `stress`: workers, a progress bar and a store of finished pieces."""

from __future__ import annotations

import logging
import sys
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from marl_grid.cluster import tasks
from marl_grid.control.base import members
from marl_grid.control.simulation import branch_of
from marl_grid.core.base import InputError
from marl_grid.core.plugins import is_built_in
from marl_grid.core.progress import counting, showing
from marl_grid.evaluation.pieces import Crew, Data, Job, Piece, run_piece
from marl_grid.profiles.splits import SPLITS
from marl_grid.studies.scoring.fingerprint import CHECKSUM, Fingerprints
from marl_grid.studies.scoring.store import Store


@dataclass(frozen=True)
class Workforce:
    """Who works, as `evaluate` is told it, and whether that is shown."""

    workers: int | None = None
    address: str | None = None
    progress: bool = True


class FullCrew(Crew, ExitStack):
    """A crew for the length of a block. A later job must have the scenario and the controllers of the first.

    `arguments` are all that decides a stored study's results, besides those.
    """

    def __init__(self, force: Workforce, store: Store | None = None, arguments: Mapping[str, object] = {}) -> None:
        super().__init__()
        self.remote = tasks.is_remote(force.workers, force.address)
        self._force, self._store, self._arguments = force, store, arguments
        self._pool: tasks.Workers[Job] | None = None
        self._bar: ExitStack | None = None

    def start(self, job: Job, unit: str, total: int) -> None:
        if self._bar is None:
            self.enter_context(showing(self._force.progress))  # Taking the job on may fit controllers.
            self._take_on(job)
            self._bar = self.enter_context(ExitStack())
        self._bar.close()
        self._count = self._bar.enter_context(counting(unit, total, self._force.progress))

    def results(self, pieces: Sequence[Piece]) -> Generator[Data, None, None]:
        store = self._store
        keys = [store.key(piece) for piece in pieces] if store else []
        missing = [at for at in range(len(pieces)) if not (store and keys[at] in store)]
        to_run = set(missing)
        if earlier := sum(piece.progress for at, piece in enumerate(pieces) if at not in to_run):
            self._count(earlier, earlier=True)

        def done(number: int, result: Data) -> None:
            if store:
                store.put(keys[missing[number]], result)
            self._count(pieces[missing[number]].progress)

        def run_here() -> Generator[Data, None, None]:
            with threadpool_limits(1):  # As in a worker, since a product's last digits can depend on its threads.
                for number, at in enumerate(missing):
                    done(number, result := pieces[at].run(self.job))
                    yield result

        fresh = self._pool.stream(run_piece, [pieces[at] for at in missing], done) if self._pool else run_here()
        with closing(fresh):
            for at in range(len(pieces)):
                yield store.get(keys[at]) if store and at not in to_run else next(fresh)

    def _take_on(self, job: Job) -> None:
        self.job, own, prints = job, job.scenario.for_split(job.split), Fingerprints()
        if self._store or self.remote:
            described = self._described(prints)
        if self._store:
            self._store.open(described)
            _use_copies(job)
        for controller in job.controllers.values():
            controller._ready_for(own)
        if self.remote:
            _read_data(job)
            pool = tasks.workers(job, self._force.workers, self._force.address, sorted(prints.modules), pure=True)
            self._pool = self.enter_context(pool)

    def _described(self, prints: Fingerprints) -> dict[str, str]:
        """All that the results depend on, in the order in which a difference is best named."""
        scenario, controllers = self.job.scenario, self.job.controllers
        found = {name: prints.text(value) for name, value in self._arguments.items() if value is not None}
        found["list of controllers"] = ", ".join(controllers)
        found |= {f"controller {name}": CHECKSUM + prints.of(each) for name, each in controllers.items()}
        found |= {name: text for name, text in prints.fields(scenario).items() if name not in found}
        found |= {f"module {name}": CHECKSUM + prints.of(sys.modules[name]) for name in self.job.modules}
        line = scenario.timeline(self.job.split)
        return found | {f"data of series.{name}": CHECKSUM + prints.of(table) for name, table in line.tables.items()}


def _use_copies(job: Job) -> None:
    """Leave the user's own controllers as they were given, so that the same objects can resume the study."""
    for name, controller in job.controllers.items():
        if not all(is_built_in(type(each)) for each in members(controller)):
            with suppress(TypeError):  # It holds a lock or an open file.
                job.controllers[name] = branch_of(controller, job.scenario, job.scenario.for_split(job.split))


def _read_data(job: Job) -> None:
    """Read every split, which then travels with the scenario. A controller or the guard may look at any of them."""
    own, notes = job.scenario.for_split(job.split), logging.getLogger("marl_grid.profiles")
    before, notes.disabled = notes.disabled, True
    try:
        for scenario, split in ((each, split) for each in (job.scenario, own, own.unsplit()) for split in SPLITS):
            with suppress(InputError):  # Whoever needs that split says what is wrong with it.
                scenario.timeline(split)
    finally:
        notes.disabled = before
