"""Running HiGHS so that Ctrl-C stops it, a long solve shows its progress, and every failure has a name."""

from __future__ import annotations

import copyreg
import math
import threading
import time
from typing import Any

import highspy
import numpy as np

from marl_grid.core.base import Array
from marl_grid.core.errors import SolverError, SolverTimeoutError
from marl_grid.core.progress import waiting

_Status = highspy.HighsModelStatus
_OTHER_METHODS = ({"presolve": "on"}, {"presolve": "on", "solver": "ipm"})
"""What to try from scratch when the simplex method stalls on a degenerate programme."""
_QUICK_ENTRIES = 20_000
"""A linear programme with fewer entries is solved before a Ctrl-C could be missed."""


def new_solver(**options: Any) -> highspy.Highs:
    """A silent HiGHS."""
    highs = highspy.Highs()
    _set(highs, {"output_flag": False, **options})
    return highs


def pass_model(highs: highspy.Highs, *arguments: Any) -> None:
    """Hand a programme over. A solver that refuses it would go on to solve the one it had before."""
    if highs.passModel(*arguments) == highspy.HighsStatus.kError:
        raise SolverError("the solver refused the programme: a rating, price or series holds too large a number")


def grow(highs: highspy.Highs, columns: int, rows: int) -> None:
    """Add empty columns and rows up to a size, so that the solver's basis fits a programme that has grown."""
    zeros = np.zeros(columns - highs.getNumCol())
    highs.addVars(len(zeros), zeros, zeros + np.inf)
    free, starts = np.full(rows - highs.getNumRow(), np.inf), np.zeros(rows - highs.getNumRow(), dtype=np.int32)
    highs.addRows(len(free), -free, free, 0, starts, starts[:0], free[:0])


def run(highs: highspy.Highs, seconds: float, *, integer: bool = False) -> Array:
    """The optimal values of the variables."""
    deadline = time.monotonic() + seconds
    for options in ({}, *_OTHER_METHODS):
        usual = {key: highs.getOptionValue(key)[1] for key in options}
        left = max(deadline - time.monotonic(), 0.0)
        _set(highs, options | {"time_limit": highs.getRunTime() + left})  # its clock runs on between solves
        if integer or highs.getNumNz() > _QUICK_ENTRIES:
            _run_interruptibly(highs)
        else:
            highs.run()
        status = highs.getModelStatus()
        _set(highs, usual)
        if status == _Status.kOptimal:
            return np.array(highs.getSolution().col_value)
        if status == _Status.kTimeLimit:
            raise SolverTimeoutError(
                "the solver ran out of time before it proved a plan optimal. Try shorter episodes, or mpc-perfect"
            )
        if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
            raise SolverError("it is infeasible: no plan keeps to every limit")
        highs.clearSolver()
    raise SolverError(f"the solver stopped with the status {highs.modelStatusToString(status)!r}")


def _set(highs: highspy.Highs, options: dict[str, Any]) -> None:
    for key, value in options.items():
        highs.setOptionValue(key, value)


def _run_interruptibly(highs: highspy.Highs) -> None:
    """Python handles signals only in its main thread, so that one has to be free.

    highspy's `HandleKeyboardInterrupt` prints on standard output, and swallows the interrupt.
    """
    done, gap = threading.Event(), math.inf

    def note_gap(event: Any) -> None:
        nonlocal gap
        gap = event.data_out.mip_gap

    def solve() -> None:
        try:
            highs.run()
        finally:
            done.set()

    highs.HandleUserInterrupt = True
    highs.cbMipInterrupt.subscribe(note_gap)
    try:
        with waiting("Solving") as note:
            threading.Thread(target=solve, daemon=True).start()
            while not done.wait(0.1):
                note(f"gap {gap:.2%}" if math.isfinite(gap) else "")
    except BaseException:
        highs.cancelSolve()
        done.wait(1.0)
        raise
    highs.cbMipInterrupt.unsubscribe(note_gap)
    highs.HandleUserInterrupt = False


def _solver_like(solver: highspy.Highs) -> highspy.Highs:
    """A solver with the options, the programme and the basis of another, so that its next solve starts alike."""
    made = highspy.Highs()
    made.passOptions(solver.getOptions())
    made.passModel(solver.getLp())
    if (basis := solver.getBasis()).valid:
        made.setBasis(basis)
    return made


# A branch of a simulation copies the solver that `Mpc` keeps for each world, and HiGHS has no way of being copied.
copyreg.pickle(highspy.Highs, lambda solver: (lambda: _solver_like(solver), ()))
