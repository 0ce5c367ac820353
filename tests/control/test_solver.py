"""The solver's failures have names, and Ctrl-C does not wait for it."""

import signal
import threading

import highspy
import numpy as np
import pytest

import marl_grid as mg
from marl_grid.control.optimise.optimum import Optimum
from marl_grid.control.optimise.programme import Programme
from marl_grid.control.optimise.solver import new_solver
from tests.sites import battery, day, figures, grid, load

DIESEL = {"type": "generator", "min_kw": 2, "max_kw": 5, "no_load_cost": 1, "linear_cost": 0.5, "ramp_kw": 3}


def hard():
    values = np.random.default_rng(0).uniform(0, 5, 1000).round(2).tolist()
    fields = {"series.kw": {"values": values}, "episode": 1000}
    return day(["diesel"], fields=fields, load=load("kw"), battery=battery(10, 3, charge_efficiency=0.8), diesel=DIESEL)


def test_a_time_out_has_its_own_error():
    with pytest.raises(mg.SolverTimeoutError, match="episode from 2024-01-01"):
        mg.evaluate(hard(), Optimum(seconds=0))


def test_ctrl_c_comes_through_while_the_solver_runs_and_stops_it(monkeypatch):
    run, ended, statuses = highspy.Highs.run, threading.Event(), []

    def interrupted(highs):
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        run(highs)
        statuses.append(highs.getModelStatus())
        ended.set()

    monkeypatch.setattr(highspy.Highs, "run", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            mg.evaluate(hard(), Optimum(seconds=1e4, relative_gap=0))
    finally:
        signal.signal(signal.SIGINT, before)
    assert ended.wait(120) and statuses == [highspy.HighsModelStatus.kInterrupt]


def test_a_programme_that_the_solver_refuses_is_not_answered_with_the_last_one():
    highs = new_solver()
    for factor in (1, 1e300):
        programme = Programme(1)
        programme.require(programme.variables(0.0, 1.0) * factor, low=0.5)
        if factor == 1:
            assert programme.solve_relaxed(highs, 10)[0] >= 0.5
    with pytest.raises(mg.SolverError, match="refused the programme"):
        programme.solve_relaxed(highs, 10)


def test_mpc_tries_another_method_when_the_simplex_stalls(monkeypatch):
    status = highspy.Highs.getModelStatus

    def stalling(highs):
        return status(highs) if highs.getOptionValue("solver")[1] == "ipm" else highspy.HighsModelStatus.kUnknown

    site = day(series={"buy": {0: 0.1, 12: 0.5}}, load=load(1), battery=battery(12, 3), grid=grid("buy"))
    monkeypatch.setattr(highspy.Highs, "getModelStatus", stalling)
    assert figures(site, "mpc-perfect", "cost") == pytest.approx([2.4])
