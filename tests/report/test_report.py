import pytest

import marl_grid as mg
from tests.resilience.hand import site
from tests.sites import random_policy


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    factory = mg.load("factory", {"name": "<script>alert(1)</script>", "splits.test.max_episodes": 3})
    policy = random_policy(factory)
    policy.progress = [{"steps": 0, "score": 9}, {"steps": 10, "score": 5}]
    result = mg.stress(factory, {"<b>agents</b>": policy, "rule": "rule"}, ["pv-high"])
    return result, result.to_html(tmp_path_factory.mktemp("report") / "report.html")


def test_report_in_a_browser(report, browser_page):
    result, path = report
    page = browser_page
    page.goto(path.as_uri())
    assert page.inner_text("h1") == "<script>alert(1)</script>"
    assert "<b>agents</b> trails rule on objective" in page.inner_text("#verdict")
    assert f"{result.summary().objective[2]:.4g}" in page.inner_text("#verdict table")
    assert "scale pv 0.23 at 10:00 for 5h" in page.inner_text("#stress")
    for section in ("#episode", "#learning", "#rewards"):
        assert page.locator(f"{section} .main-svg").count() > 0
    assert "<b>agents</b>" in page.locator("#learning .legendtext").first.text_content()

    page.click("#episode button[value=rule]")
    shown = page.locator("#episode [data-controller]:visible")
    assert shown.get_attribute("data-controller") == "rule"
    layout = shown.locator(".figure").evaluate("box => box.layout")
    band, window = layout["shapes"]
    assert (band["y0"], band["y1"]) == (-15, 15)
    assert (window["x0"][11:16], window["x1"][11:16]) == ("10:00", "15:00")


def test_report_embeds_its_script_once(report):
    assert report[1].read_text().count("* plotly.js v") == 1


def test_the_first_screen_says_what_broke_and_gives_the_verdict(browser_page, tmp_path):
    result = mg.stress(site(), ["rule", "idle"], "outage grid at 0..2 for 3h", samples=40)
    browser_page.goto(result.to_html(tmp_path / "report.html").as_uri())
    damage = browser_page.inner_text("#damage")
    assert "rule fails in 40 of 40 stressed episodes" in damage
    assert "at 02:00: 6.000 kWh unserved, of which the stressor adds 6.000 kWh, up to 2.000 kW, and 3h to" in damage
    summary = browser_page.locator("#summary")
    assert "Run the site with rule" in summary.inner_text() and "loses load in 40 of 40 trials" in summary.inner_text()
    assert summary.bounding_box()["y"] + summary.bounding_box()["height"] < 900
    lines = browser_page.locator("#episode .figure").first.evaluate("box => box.data")
    assert next(line["y"] for line in lines if line["name"] == "imbalance") == [0, 0, -2, -2, -2, 0, 0]


def test_a_sweep_shows_a_heat_map_with_its_breaking_point(browser_page, tmp_path):
    result = mg.stress(site(), ["rule", "idle"], "outage grid at 1 for 2h", sweep=True)
    browser_page.goto(result.to_html(tmp_path / "report.html").as_uri())
    browser_page.click("#sweep button[value=idle]")
    cells, _, point = browser_page.locator("#sweep .figure:visible").evaluate("box => box.data")
    assert (cells["type"], cells["z"][1][0], point["x"], point["y"]) == ("heatmap", 4, ["00:00"], ["1h"])
    assert browser_page.locator("#episode [data-controller]:visible").get_attribute("data-controller") == "rule"


def test_a_search_lists_its_cases(tmp_path):
    result = mg.stress(site(), "rule", "outage grid at 1 for 2h", search=True, samples=32)
    page, found = result.to_html(tmp_path / "report.html").read_text(), result.records()[1]["search"]
    assert f'<td class="text">{found["worst"]}</td>' in page
    assert f"still breaks it there: {found['mildest']}" in page
