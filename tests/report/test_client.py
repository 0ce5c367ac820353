"""The reports as a client meets them: on a screen, on a phone and on paper."""

import re

import pytest

import marl_grid as mg
from marl_grid.report.labels import metric_label, percent
from tests.sizing.hand import CAPACITY, NIGHT_RATE, site

TARIFF = {
    "description": "<i>Rate</i>",
    "energy": {"night": {"price": 0.1}, "day": {"when": {"months": "jan-mar", "hours": "08:00-20:00"}, "price": 0.5}},
    "demand": {"any": {"price": 10}},
    "fixed": 31,
}
BILLED = {"components.grid": {"type": "grid", "tariff": TARIFF}, "splits.test.periods": ["2023-01-31", "2023-02-02"]}
BILLED |= {"name": "<b>Shop</b>", "components.battery.availability": 0.9}


def sections(page):
    return page.locator("main > section").evaluate_all("all => all.map(each => each.id)")


def check_layout(page):
    """Headings are words, no table is empty, and nothing is wider than a phone or the paper."""
    headings = page.locator("th, h2").all_inner_texts()
    assert not [text for text in headings if re.search(r"_|worst5|\bkwh?\b", text)]
    assert all(rows > 1 for rows in page.locator("table").evaluate_all("all => all.map(each => each.rows.length)"))
    assert page.locator("#summary dt").all_inner_texts() == ["Recommendation", "Yearly saving", "Risk"]
    widest = "Math.max(...[...document.querySelectorAll('%s')].map(each => each.getBoundingClientRect().right))"

    page.emulate_media(media="print")
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    page.wait_for_function(f"{widest % '.main-svg'} <= 688")
    page.set_viewport_size({"width": 688, "height": 1000})  # A4, less its margins
    assert page.evaluate(widest % "section table") <= 688
    page.evaluate("dispatchEvent(new Event('afterprint'))")
    page.emulate_media(media="screen")

    page.set_viewport_size({"width": 360, "height": 740})
    page.reload()
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert page.locator("#summary dd").first.bounding_box()["y"] < 300


def test_the_report_on_designs(browser_page, tmp_path):
    result = mg.size(site(BILLED), {CAPACITY: [0, 2, 8]}, "rule", survival="2h", samples=144, progress=False)
    page, best = browser_page, result.record()["designs"][2]
    page.goto(result.to_html(tmp_path / "report.html").as_uri())
    assert " ".join(sections(page)) == "summary warnings site tariff assumptions bills survival designs foresight"
    assert page.inner_text("h1") == "<b>Shop</b>" and "<i>Rate</i>" in page.inner_text("#tariff")
    summary = page.inner_text("#summary")
    assert (
        "Choose design 3 (battery capacity 8 kWh)" in summary and f"about {best['yearly_saving']:,.0f} EUR" in summary
    )
    assert f"stays on throughout is {percent(best['survival_probability'])}" in summary
    assert "Day\tJan-Mar, 08:00-20:00\t0.5" in page.inner_text("#tariff")
    assert "battery\t500 EUR per kWh\t10\t0\t4,000" in page.inner_text("#assumptions")
    assert f"{best['bills'][0]['total']:.2f}" in page.locator("#bills tr", has_text="Jan 2023").inner_text()
    assert "Net present value (EUR)" in page.locator("#designs th").all_inner_texts()
    assert page.inner_text("#designs tr.marked").startswith("3 chosen")
    assert all(page.locator(f"{section} .main-svg").count() for section in ("#bills", "#survival", "#designs"))
    check_layout(page)


def test_the_report_on_stress_has_bills_and_the_users_metrics(browser_page, tmp_path):
    own = {"metrics": {"evening_import_kwh": {"signal": "grid.import_kw * (clock.hour >= 18)", "reduce": "energy"}}}
    result = mg.stress(site(BILLED | own), ["idle", "rule"], "outage grid at 18:00 for 2h daily")
    page = browser_page
    page.goto(result.to_html(tmp_path / "report.html").as_uri())
    assert " ".join(sections(page)[:7]) == "summary warnings site tariff assumptions bills damage"
    assert "Run the site with rule" in page.inner_text("#summary")
    table = page.locator("h2:text('Under stress: Evening import (kWh)') + div").inner_text()
    assert "none\t\t36.00" in table and "\t24.00" in table
    assert "Load not served, worst 5% of episodes (kWh)" in page.inner_text("#stress")
    check_layout(page)


@pytest.fixture
def text(tmp_path):
    def read(result):
        page = result.to_html(tmp_path / "report.html").read_text().rpartition("<main>")[2]
        return " ".join(re.sub(r"<script.*?</script>|<.*?>", " ", page, flags=re.S).split())

    return read


def test_a_lone_controller_is_measured_from_an_idle_battery(text):
    page = text(mg.evaluate(site(), "rule"))
    assert "About 1,460 EUR a year. The site costs 5,840 EUR a year to run with rule, and 7,300 EUR" in page
    assert "Outages and other disturbances were not tested" in page and "Surviving an outage" not in page
    assert "does not put back" not in page
    gifted = site({"components.battery.start_kwh": 8, "episode": "1d"})
    assert "does not put back. That meets 16.7% of the demand" in text(mg.evaluate(gifted, "rule"))


def test_what_knows_the_future_or_fails_a_requirement_is_not_recommended(text):
    assert "Run the site with rule" in text(mg.evaluate(site(NIGHT_RATE), ["optimum", "rule"]))
    assert "None. optimum knows the future" in text(mg.evaluate(site(), "optimum"))
    page = text(mg.evaluate(site(), ["rule", "idle"], require="battery_throughput_kwh<=1"))
    assert "Run the site with idle. rule costs least of the two, but misses a requirement" in page


def test_a_survival_study_has_its_section_and_its_requirement(text):
    result = mg.stress(site(), ["idle", "rule"], survival="2h", require="survival_probability>=0.99")
    page, chance = text(result), result.records()[1]["survival_probability"]
    assert "rule misses “chance to last 2 hours at least 99%”" in page and f"is {percent(chance)}" in page
    assert "Surviving an outage" in page and "battery was empty" in page


def test_many_metrics_of_the_user_share_a_table_under_stress(text):
    metrics = {f"import_{factor}_kwh": {"signal": f"{factor} * grid.import_kw"} for factor in range(1, 5)}
    page = text(mg.stress(site({"metrics": metrics}), "rule", "scale sun 0"))
    assert "Import 4 (kWh) rule none 64.00 128.0 192.0 256.0 rule scale sun 0 96.00 192.0 288.0 384.0" in page


def test_tables_with_nothing_in_them_are_left_out(text):
    page = text(mg.stress(site({"components.grid.buy_price": 0}), "rule", "scale sun 0.5"))
    assert not [
        title for title in ("Monthly bills", "The tariff", "Under stress:", "Resilience scores") if title in page
    ]


def test_a_share_is_never_rounded_to_certainty():
    assert list(map(percent, (0, 1, 0.5, 0.99, 0.99996, 0.00004))) == [
        "0%",
        "100%",
        "50.0%",
        "99.0%",
        "99.996%",
        "0.004%",
    ]
    assert str(metric_label("worst5_cost", site())) == "Total cost, worst 5% of episodes (EUR)"
