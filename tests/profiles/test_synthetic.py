import numpy as np
import pytest

from marl_grid.profiles.synthetic import HOURS, LoadModel, PvModel, bell, resample_days

SEEDS = np.arange(600, dtype=np.uint64) + np.uint64(2**63)
both = pytest.mark.parametrize("model", [PvModel(), LoadModel()], ids=["pv", "load"])


@both
@pytest.mark.parametrize("steps", [24, 96, 144])
def test_a_day_depends_on_its_seed_alone(model, steps):
    days = model.days(SEEDS[:20], steps)
    np.testing.assert_array_equal(days, np.concatenate([model.days(SEEDS[n : n + 1], steps) for n in range(20)]))
    assert len(np.unique(days, axis=0)) == 20
    assert model.days(SEEDS[:0], steps).shape == (0, steps)


@both
@pytest.mark.parametrize("steps", [24, 48, 72, 144, 288])
def test_a_day_has_the_same_energy_at_any_step(model, steps):
    days = model.days(SEEDS[:50], steps)
    assert days.shape == (50, steps)
    assert days.min() >= 0
    np.testing.assert_allclose(days.mean(axis=1), model.days(SEEDS[:50], 96).mean(axis=1))


def test_resampling_keeps_a_spike_in_its_hour():
    day = np.zeros((1, 96))
    day[0, 41] = 4
    assert resample_days(day, 24)[0].tolist() == [0] * 10 + [1] + [0] * 13
    assert resample_days(day, 288).argmax() == 41 * 3 + 1


@both
def test_a_model_survives_json(model):
    again = type(model).model_validate_json(model.model_dump_json())
    np.testing.assert_array_equal(again.days(SEEDS[:5], 96), model.days(SEEDS[:5], 96))


def test_default_pv_peaks_at_280_kw_and_is_dark_at_night():
    days = PvModel().days(SEEDS, 96)
    assert 270 < days.max() <= 280
    assert not days[:, (HOURS < 3.5) | (HOURS > 22.5)].any()


def test_each_sky_departs_from_the_bell_as_the_paper_says():
    def light(**shares):
        days = PvModel(variety=0, season=1, daylight_hours=16, **shares).days(SEEDS, 96)
        return days[:, 24:80] / (280 * bell(HOURS, 13, 16, 1.5))[24:80]

    clear = light(clear_share=1, hazy_share=0)
    assert 0.95 <= clear.min() < clear.max() <= 1
    assert 0.72 < np.median(light(clear_share=0, hazy_share=1).min(axis=1)) < 0.85
    assert np.median(light(clear_share=0, hazy_share=0).min(axis=1)) < 0.4


def test_winter_days_are_shorter_and_lower():
    june, december = (PvModel().days(SEEDS, 96, np.full(600, day)) for day in (172, 355))
    assert december.max() < 0.45 * june.max()
    assert (december > 0).mean() < 0.6 * (june > 0).mean()


def test_default_load_follows_the_week():
    tuesday, friday, sunday = (LoadModel().days(SEEDS, 24, weekday=np.full(600, day)) for day in (1, 4, 6))
    assert 120 < np.median(tuesday[:, 10] - sunday[:, 10]) < 160
    assert np.median(friday[:, 10]) > 130 > 60 > np.median(friday[:, 15])
    assert np.quantile(sunday.min(axis=1), [0.01, 0.99]) == pytest.approx([10, 40], abs=2.5)


def test_the_limit_caps_the_load():
    assert LoadModel(limit_kw=120).days(SEEDS, 96).max() == 120


@pytest.mark.parametrize(
    ("model", "fields", "message"),
    [
        (PvModel, {"peek_kw": 1}, "Did you mean 'peak_kw'"),
        (PvModel, {"peak_kw": -1}, "peak_kw"),
        (PvModel, {"season": [1, 1]}, "season"),
        (PvModel, {"clear_share": 0.9}, "more than 1"),
        (LoadModel, {"half_share": [0.5] * 7}, "more than 1"),
        (LoadModel, {"minimum_kw": [40, 10]}, "low to high"),
    ],
)
def test_impossible_parameters_are_named(model, fields, message):
    with pytest.raises(ValueError, match=message):
        model(**fields)
