import numpy as np
import pytest

from marl_grid.core.base import InputError
from marl_grid.profiles.bundled import bundled
from marl_grid.profiles.classes import LOAD_CLASSES, PV_CLASSES, classify_load, classify_pv
from marl_grid.profiles.synthetic import HOURS, LoadModel, PvModel, bell

SEEDS = np.arange(300, dtype=np.uint64)
KINDS = np.arange(300) % 3
SHARES = [(1, 0), (0, 1), (0, 0)]


def recall(classify, models, steps):
    """The least share of a class's days that are recognised, among days of all three."""
    days = np.choose(KINDS[:, None], [model.days(SEEDS, steps) for model in models])
    return min(np.mean(classify(days)[kind == KINDS] == kind) for kind in range(3))


@pytest.mark.parametrize(("steps", "least"), [(288, 0.9), (96, 0.9), (48, 0.8), (24, 0.45)])
def test_pv_classes_are_recognised(steps, least):
    assert recall(classify_pv, [PvModel(clear_share=a, hazy_share=b) for a, b in SHARES], steps) >= least


@pytest.mark.parametrize("steps", [24, 96, 288])
def test_load_classes_are_recognised(steps):
    assert recall(classify_load, [LoadModel(full_share=[a] * 7, half_share=[b] * 7) for a, b in SHARES], steps) > 0.9


@pytest.mark.parametrize(("classify", "name"), [(classify_pv, "pv-measured"), (classify_load, "industry-3")])
def test_the_size_of_the_site_does_not_matter(classify, name):
    days = bundled(name).to_numpy().reshape(-1, 96)
    assert set(classify(days)) == {0, 1, 2}
    np.testing.assert_array_equal(classify(3 * days), classify(3000 * days))


def test_a_works_is_closed_on_sundays():
    load = bundled("industry-4")
    kinds, weekday = classify_load(load.to_numpy().reshape(-1, 96)), load.index[::96].day_of_week
    assert np.mean(kinds[weekday == 6] == LOAD_CLASSES.index("closed")) > 0.95
    assert np.mean(kinds[weekday == 1] == LOAD_CLASSES.index("full")) > 0.9


def test_the_season_is_not_taken_for_cloud():
    year = PvModel(clear_share=1, hazy_share=0, variety=0.3).days(np.arange(365), 96, np.arange(1, 366))
    assert not classify_pv(year).any()


def test_a_smooth_but_dark_day_is_cloudy():
    days = np.outer([1, 0.3, 1, 0], bell(HOURS, 12, 14, 1.5))
    assert [PV_CLASSES[kind] for kind in classify_pv(days)] == ["clear", "cloudy", "clear", "cloudy"]


def test_a_single_day_with_a_gap_has_a_class():
    def load(until):
        return np.where(np.isclose(HOURS, 10.125), np.nan, 20 + 150 * ((HOURS > 7) & (until > HOURS)))

    assert [LOAD_CLASSES[classify_load([load(until)])[0]] for until in (17, 12, 0)] == list(LOAD_CLASSES)
    assert classify_pv([bell(HOURS, 12, 14, 1.5)]).tolist() == [0]


@pytest.mark.parametrize("classify", [classify_pv, classify_load])
def test_no_days_give_no_classes_and_a_flat_array_is_refused(classify):
    assert classify(np.zeros((0, 96))).shape == (0,)
    with pytest.raises(InputError, match="shape"):
        classify(np.zeros(96))
