"""Serve the files outside docs/ that the manual links to, so that one link works both in the site and on GitHub.

They go under `repository/`. Markdown becomes a page and a picture is copied. A folder becomes its README or a list of
its files, a CSV file a table, and any other file a listing.
"""

from __future__ import annotations

import csv
import os
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).resolve().parents[2]
DOCS = ROOT / "docs"
PICTURES = (".png", ".svg", ".jpg")
LANGUAGES = {".py": "python", ".pyi": "python", ".yaml": "yaml", ".yml": "yaml", ".json": "json", ".toml": "toml"}
_CODE_OR_LINK = re.compile(r"^```.*?^```$|(?<=\]\()(?P<target>[^)#\s:]+)(?=[)#])", re.M | re.S)
_NOT_SEARCHED = "---\nsearch: {exclude: true}\n---\n"


def on_config(config: MkDocsConfig) -> None:
    config.nav = _expanded(config.nav, set())


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Point each page's links at the site's copies, and add those copies. Their own links are followed in turn."""
    wanted = _outside(config.nav)
    for page in files.documentation_pages():
        page.content_string = _relinked(page.content_string, DOCS / page.src_uri, wanted)
    while wanted:
        path = wanted.pop()
        if files.get_file_from_path(uri := _uri(path)):
            continue
        content = path.read_bytes() if path.suffix in PICTURES else _relinked(_as_markdown(path), path, wanted)
        files.append(File.generated(config, uri, content=content, inclusion=InclusionLevel.NOT_IN_NAV))


def _expanded(entries: Any, listed: set[str]) -> Any:
    """The navigation, with patterns expanded and paths turned into those of the site."""
    if isinstance(entries, dict):
        return {title: _expanded(entry, listed) for title, entry in entries.items()}
    if isinstance(entries, str):
        listed.add(uri := _uri((DOCS / entries).resolve()))
        return uri
    found = []
    for entry in entries:
        if isinstance(entry, str) and "*" in entry:
            paths = [path for path in sorted(DOCS.glob(entry)) if _uri(path.resolve()) not in listed]
            found += [_expanded(os.path.relpath(path, DOCS), listed) for path in paths]
        else:
            found.append(_expanded(entry, listed))
    return found


def _outside(entries: Any) -> list[Path]:
    """The files outside docs/ that the expanded navigation names."""
    if isinstance(entries, str):
        return [ROOT / entries.removeprefix("repository/")] if entries.startswith("repository/") else []
    return [path for entry in (entries.values() if isinstance(entries, dict) else entries) for path in _outside(entry)]


def _uri(path: Path) -> str:
    """Where the site keeps a file or folder of the repository."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    uri = f"repository/{path.relative_to(ROOT).as_posix()}"
    if path.is_dir():
        return f"{uri}/index.md"
    return uri if path.suffix in (".md", *PICTURES) else f"{uri}.md"


def _relinked(markdown: str, source: Path, wanted: list[Path]) -> str:
    """The text of `source` with the site's paths in its links. Targets outside docs/ are added to `wanted`."""
    folder = source if source.is_dir() else source.parent

    def relink(match: re.Match[str]) -> str:
        if not match["target"]:
            return match[0]
        path = (folder / match["target"]).resolve()
        if not (path.exists() and path.is_relative_to(ROOT)):
            return match[0]  # MkDocs reports it.
        if (path / "README.md").is_file():
            path /= "README.md"
        if not path.is_relative_to(DOCS):
            wanted.append(path)
        return posixpath.relpath(_uri(path), posixpath.dirname(_uri(source)) or ".")

    return _CODE_OR_LINK.sub(relink, markdown) if source.is_dir() or source.suffix == ".md" else markdown


def _as_markdown(path: Path) -> str:
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    if path.is_dir():
        names = sorted(file.name for file in path.iterdir() if file.is_file() and not file.name.startswith("."))
        body = "\n".join(f"- [`{name}`]({name})" for name in names)
    elif path.suffix == ".csv" and path.parent.name == "results":
        head, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
        cells = [[cell.replace("|", r"\|") for cell in row] for row in (head, ["---"] * len(head), *rows)]
        body = "\n".join(f"| {' | '.join(row)} |" for row in cells)
    else:
        body = f"``````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text(encoding='utf-8')}\n``````"
    return f"{_NOT_SEARCHED}# {path.relative_to(ROOT).as_posix()}\n\n{body}\n"
