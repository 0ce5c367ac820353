import shutil

import pandas as pd
import pytest

import marl_grid as mg
from examples.mqtt.run import main
from tests.sites import random_policy

pytestmark = pytest.mark.skipif(not shutil.which("mosquitto"), reason="Mosquitto is not installed")
POWERS = [f"{name}.power_kw" for name in ("pv", "consumer", "bess", "fcp", "fac")]


@pytest.fixture(scope="module")
def day(exported):
    site = mg.load("factory", {"splits.test.periods": ["2016-06-07", "2016-06-07"]})
    policy, folder = exported(site, random_policy(site, seed=2))
    return folder, mg.evaluate(site, policy).trace("policy")[POWERS]


def test_five_processes_give_the_same_day_as_evaluate(day):
    folder, expected = day
    pd.testing.assert_frame_equal(main([str(folder)]).trace("mqtt")[POWERS], expected, atol=1e-6)


def test_the_rest_carry_on_when_one_agent_is_killed(day):
    folder, expected = day
    busiest = expected[48:].nunique().drop("bess.power_kw").idxmax()
    powers = main([str(folder), "--kill", busiest.split(".")[0]]).trace("mqtt")[POWERS]
    pd.testing.assert_frame_equal(powers[:48], expected[:48], atol=1e-6)
    assert powers[busiest][47:].nunique() == 1 < expected[busiest][47:].nunique()
    assert powers[50:].nunique().max() > 1
