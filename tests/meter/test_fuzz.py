"""Whatever a file holds, the reader returns a sound table or raises InputError."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from marl_grid.core.base import InputError
from marl_grid.meters import find_roles

pytestmark = pytest.mark.filterwarnings("error")
fuzz = settings(
    max_examples=120, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

HOURS = pd.date_range("2023-10-28 20:00", periods=14, freq="h", tz="Europe/Berlin")
SEEDS = [
    "time,pv_kw,Import kWh\n" + "".join(f"{t},{i % 3},{100 + i * 1.5}\n" for i, t in enumerate(HOURS)),
    "Unit;W\n\nDatum;Zeit;Wert\n" + "".join(f"{t:%d.%m.%Y;%H:%M};1.{i}00,5\n" for i, t in enumerate(HOURS)),
    "ts,name,value,unit\n" + "".join(f"{t.timestamp():.0f},{n},{t.hour},kW\n" for t in HOURS for n in ("pv", "grid")),
    "Month,Day,Hour,Load (W)\n" + "".join(f"{t.month},{t.day},{t.hour},7\n" for t in HOURS),
    "Date," + ",".join(f"H{h + 1}" for h in range(24)) + "".join(f"\n2024-01-0{d}" + ",1.5" * 24 for d in (1, 2)),
    "time (s),kW\n" + "".join(f"{i * 900},{i}\n" for i in range(9)),
]
PIECES = st.sampled_from(
    [
        *',;\t\n" -:./0159',
        "\0",
        "24:00",
        "1e999",
        "NaN",
        "kWh",
        "2024-02-30",
        "+14:00",
        "1970-01-01 00:00",
        "PM",
        "٣",
        "²",
    ]
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "timezone": st.sampled_from(["Europe/Berlin", "-03:00"]),
        "stamps": st.sampled_from(["start", "end"]),
        "step_minutes": st.sampled_from([7, 60]),
        "units": st.sampled_from(["kWh total", "W"]),
    },
)


def accepted(read, content, options):
    """Whether the reader takes a file. If it does, the table must be sound."""
    try:
        table = read(content, **options)
    except InputError:
        return False
    assert len(table.frame) and list(table.frame) == [info.name for info in table.series]
    assert (table.frame.index.diff()[1:] == pd.Timedelta(seconds=round(table.step_minutes * 60))).all()
    assert not np.isinf(table.frame.to_numpy()).any()
    assert all(np.isfinite(info.energy_kwh) for info in table.series if info.kind == "power")
    assert set(find_roles(table).load) <= set(table.frame)
    return True


@pytest.mark.parametrize("text", SEEDS, ids=range(len(SEEDS)))
def test_the_undamaged_exports_are_accepted(read, text):
    assert accepted(read, text, {})


@pytest.mark.slow
def test_most_damaged_exports_are_accepted(read):
    outcomes = []

    @fuzz
    @given(
        st.sampled_from(SEEDS),
        st.lists(st.tuples(st.floats(0, 1), st.integers(0, 30), PIECES), min_size=1, max_size=6),
        OPTIONS,
    )
    def damage(text, edits, options):
        for place, cut, piece in edits:
            at = int(place * len(text))
            text = text[:at] + piece + text[at + cut :]
        outcomes.append(accepted(read, text, options))

    damage()
    assert len(outcomes) >= 100 and sum(outcomes) >= 0.6 * len(outcomes)


@fuzz
@given(st.binary(max_size=200) | st.lists(PIECES | st.text(max_size=3), max_size=40).map("".join), OPTIONS)
def test_noise(read, content, options):
    accepted(read, content, options)
