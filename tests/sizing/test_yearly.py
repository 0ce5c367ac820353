import pytest

import marl_grid as mg
from marl_grid.evaluation.yearly import Coverage, year_of
from tests.report.test_cautions import MONTHS, periods


@pytest.mark.parametrize(("month", "episode"), [(0, None), (1, None), (0, "7d")])
def test_a_year_has_twelve_fixed_charges_whatever_month_was_simulated(month, episode):
    site = periods([MONTHS[month]], episode).override({"components.grid.tariff": {"fixed": 60}})
    coverage = Coverage.of(site, "test", site.timeline("test").episodes())
    (means,) = mg.evaluate(site, "idle").records()
    assert year_of(site, coverage, means).parts["fixed_cost"] == pytest.approx(720)
