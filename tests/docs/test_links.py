"""Links in the manual, and mentions of its pages elsewhere, lead somewhere."""

import re

import pytest

from tests.docs.pages import PAGES, ROOT, anchors, links, name_of

GENERATED = ("api.md", "commands.md")
"""Pages whose headings exist only in the built site. Its strict build checks the links to them."""


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_to_a_file_and_its_heading(page):
    broken = []
    for link in links(page):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.name not in GENERATED and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []


def test_every_page_can_be_reached_from_the_readme():
    """The site has its navigation, but a reader of the repository has only links."""
    reached, waiting = set(), [ROOT / "README.md"]
    while waiting:
        page = waiting.pop()
        page = page / "README.md" if page.is_dir() else page
        if page in PAGES and page not in reached:
            reached.add(page)
            waiting += [(page.parent / link.partition("#")[0]).resolve() for link in links(page) if link[0] != "#"]
    assert [name_of(page) for page in PAGES if page not in reached] == []


def test_pages_that_other_files_mention_exist():
    folders = ("marl_grid", "examples", "experiments", "docker", "data")
    files = [path for folder in folders for path in (ROOT / folder).rglob("*")]
    texts = [path for path in files if path.suffix in (".py", ".yaml", ".md", ".j2") or path.name == "Dockerfile"]
    named = {name for path in texts for name in re.findall(r"\bdocs/[\w/.-]+\.(?:md|json)", path.read_text("utf-8"))}
    assert named and [name for name in named if not (ROOT / name).exists()] == []
