"""Reading the manual: its pages, their code blocks and their links."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").rglob("*.md")),
    *sorted(ROOT.glob("data/*.md")),
    *sorted(ROOT.glob("e*/*/README.md")),
]
_FENCED = re.compile(r"^```(.*)\n((?s:.*?))^```\n", re.M)


class Block(NamedTuple):
    language: str
    code: str


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return [Block(*found) for found in _FENCED.findall(page.read_text(encoding="utf-8"))]


def code(page, language):
    return [block.code for block in blocks(page) if block.language == language]


def prose(page):
    return _FENCED.sub("", page.read_text(encoding="utf-8"))


def links(page):
    """The targets of its links and images, but for those to other sites."""
    found = re.findall(r'(?:\]\(|src="|href=")([^)"\s]+)', prose(page))
    return [target for target in found if not target.startswith(("http:", "https:"))]


def anchors(page):
    """What GitHub makes of its headings."""
    found = []
    for heading in re.findall(r"^#+ (.*)", prose(page), re.M):
        anchor = re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
        found.append(f"{anchor}-{found.count(anchor)}" if anchor in found else anchor)
    return found
