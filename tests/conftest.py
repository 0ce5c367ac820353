import os
import re
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
if "MARL_GRID_DATA" in os.environ:  # tests change their working directory
    os.environ["MARL_GRID_DATA"] = str(Path(os.environ["MARL_GRID_DATA"]).resolve())

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of the public data sets."""
    folder = Path(os.environ.get("MARL_GRID_DATA", "absent"))
    if not (folder / "aew").is_dir():
        pytest.skip("MARL_GRID_DATA does not point at the public data sets")
    return folder


@pytest.fixture(autouse=True)
def _no_progress_by_the_clock(monkeypatch):
    """What a test finds on standard error does not depend on how long it takes."""
    monkeypatch.setattr("marl_grid.core.progress.QUICK_SECONDS", 3600)


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its exit status, standard output and standard error."""
    from marl_grid.cli import main

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        printed, errors = capsys.readouterr()
        return stop.value.code or 0, printed, re.sub(r"\n  (?=\S)", " ", errors)  # A wrapped note is one line again.

    return run


@pytest.fixture
def without_ray(monkeypatch):
    """The trials of `tune` run in this process."""
    from tests.search.small import run_here

    monkeypatch.setattr("marl_grid.studies.search.tuner.run_trials", run_here)


@pytest.fixture
def browser_page():
    """A page in headless Chromium. The test fails if the page raises an error or asks the network for anything."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("Chromium is not on the PATH")
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ]
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        page = browser.new_page(viewport={"width": 1200, "height": 900})
        page.set_default_timeout(180_000)  # a busy machine is no failure
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: request.url.startswith(("http", "ws")) and problems.append(request.url))
        yield page
        browser.close()
    assert not problems
