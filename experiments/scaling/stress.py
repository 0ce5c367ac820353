"""What a stress test costs its main process and its network, and from that a projection to 1,000 cores.

The main process does all its usual work on a study of full size, with a private Ray. To spare the time, the workers
simulate only their first piece, and add up its episodes again for each later one. The time of a real piece is measured
apart. All times are CPU seconds, so a busy machine changes them little.
"""

from __future__ import annotations

import math
import os
import pickle
import subprocess
import sys
import time
from collections.abc import Generator, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import marl_grid as mg
from experiments.common import Experiment
from marl_grid.evaluation.pieces import Data, Job, Piece, filed, within
from marl_grid.evaluation.resilience.sampling import Samples
from marl_grid.studies.scoring import crew

SAMPLES, CORES = 1_000_000, (8, 32, 128, 1000)
SOLVED = 30_000
"""The samples that are sent for `mpc`. Its pieces are small, so this many give enough tasks to time."""
LINK_BYTES = 10e9 / 8
"""Per second, on the main process's host."""


def pretend(job: Job, piece: Piece) -> Data:
    """A result of the right form and size, from the first two episodes that this worker was given."""
    if not isinstance(piece, Samples):
        return piece.run(job)
    kept = vars(job)  # A worker keeps its job from piece to piece, but not the globals of a script.
    if "first" not in kept:
        kept["first"] = replace(piece, episodes=piece.episodes[:2], sheets=None).run(job)
    noise, found = 1 + np.random.default_rng(piece.episodes.seed[0]).random(len(piece.episodes)) / 10, {}
    for at, side in enumerate(("calm", "stressed")):
        metrics = {name: values[0] * noise for name, values in within(side, kept["first"]).items()}
        found |= filed(side, piece.sheets[at].subtotal(metrics) if piece.sheets else metrics)
    return found


def measure(site: mg.Scenario, name: str, controller: Any, samples: int) -> dict[str, Any]:
    """The figures of one study: its pieces, and the main process's time before, during and after them."""
    marks, found, results = [time.process_time()], dict[str, Any](), crew.FullCrew.results

    def timed(self: crew.FullCrew, pieces: Sequence[Piece]) -> Generator[Data, None, None]:
        if found:
            yield from results(self, pieces)
            return
        found.update(job=self.job, piece=pieces[0], pieces=len(pieces))
        marks.append(time.process_time())
        for at, result in enumerate(results(self, pieces), 1):
            if at == 1:
                found["bytes_back"] = len(pickle.dumps(result))
            if at == len(pieces):
                marks.append(time.process_time())
            yield result

    with patch.object(crew, "run_piece", pretend), patch.object(crew.FullCrew, "results", timed):
        mg.stress(site, {name: controller}, samples=samples, workers=2, progress=False).records()
    marks.append(time.process_time())
    found["piece"].run(found["job"])
    before, during, after, piece = np.diff([*marks, time.process_time()])
    return {
        "controller": name,
        "samples": samples,
        "pieces": found["pieces"],
        "samples_in_a_piece": len(found["piece"].episodes),
        "piece_seconds": piece,
        "bytes_out": len(pickle.dumps(found["piece"])),
        "bytes_back": found["bytes_back"],
        "main_ms_per_piece": 1000 * during / found["pieces"],
        "before_seconds": before,
        "after_seconds": after,
    }


def import_seconds(modules: str) -> float:
    """The CPU time of a new Python that imports some modules."""
    code = f"import time, {modules}; print(time.process_time())"
    paths = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    return float(subprocess.run([sys.executable, "-c", code], env=paths, capture_output=True, check=True).stdout)


def project(pieces: pd.DataFrame, start_seconds: float, samples: int) -> pd.DataFrame:
    """The speed-up of a study of so many samples. The workers, the main process and its link work at the same time.

    With P pieces of p seconds on N cores, the study takes S + max(ceil(P / N) p, P m, P b / link), where m and b are
    a piece's time in the main process and its bytes. S is the main process's work before and after the pieces, which
    is that of the largest study that was measured, and the start of the main process and then of the workers.
    """
    largest, rows = pieces.loc[pieces.samples.idxmax()], []
    serial = largest.before_seconds + largest.after_seconds
    for row in pieces.to_dict("records"):
        count = math.ceil(samples / row["samples_in_a_piece"])
        alone = start_seconds + serial + count * row["piece_seconds"]
        main, link = (
            count * row["main_ms_per_piece"] / 1000,
            count * (row["bytes_out"] + row["bytes_back"]) / LINK_BYTES,
        )
        seconds = {
            cores: 2 * start_seconds + serial + max(math.ceil(count / cores) * row["piece_seconds"], main, link)
            for cores in CORES
        }
        rows.append(
            {"controller": row["controller"], "samples": samples, "seconds_on_1": alone}
            | {"seconds_on_1000": seconds[1000]}
            | {f"projected_speed_up_on_{cores}": alone / each for cores, each in seconds.items()}
            | {"limit_of_the_main_process": count * row["piece_seconds"] / max(main, link)}
        )
    return pd.DataFrame(rows)


def main(arguments: Sequence[str] | None = None) -> None:
    experiment = Experiment.from_arguments(__file__, __doc__, arguments)
    site = mg.load("factory", {"episode": "2h", "stressors": None} if experiment.quick else {})
    site = site.override({"components.bess.random_start": True})  # Otherwise most samples would repeat each other.
    if experiment.quick:
        site = site.override({"stressors.cloud": "scale pv 0.5 at random for 30min"})
    studies = {"rule": 60} if experiment.quick else {"agents": SAMPLES, "mpc": SOLVED}
    with mg.local_ray(2):
        rows = [
            measure(site, name, experiment.train("stress", site, 12_288) if name == "agents" else name, samples)
            for name, samples in studies.items()
        ]
    pieces = pd.DataFrame(rows).assign(start_seconds=import_seconds("ray, marl_grid._api"))
    experiment.table("stress-pieces", pieces)
    experiment.table("stress-projection", project(pieces, pieces.start_seconds[0], max(studies.values())))


if __name__ == "__main__":  # A script's functions would be pickled whole for each task, which a real study's are not.
    import_module("experiments.scaling.stress").main()
