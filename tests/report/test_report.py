import pytest

import marl_grid as mg
from tests.sites import random_policy


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    site = mg.load("factory", {"name": "<script>alert(1)</script>", "splits.test.max_episodes": 3})
    policy = random_policy(site)
    policy.progress = [{"steps": 0, "score": 9}, {"steps": 10, "score": 5}]
    result = mg.stress(site, {"<b>agents</b>": policy, "rule": "rule"}, ["pv-high"])
    return result, result.to_html(tmp_path_factory.mktemp("report") / "report.html")


def test_report_in_a_browser(report, browser_page):
    result, path = report
    page = browser_page
    page.goto(path.as_uri())
    assert page.inner_text("h1") == "<script>alert(1)</script>"
    assert "<b>agents</b> loses to rule on objective" in page.inner_text("#verdict")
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
