"""Fill reference/commands.md from the command line's own help."""

from __future__ import annotations

import html
import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer
from mkdocs.structure.pages import Page

from marl_grid.cli import app


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    if page.file.src_uri != "reference/commands.md":
        return markdown
    return "\n\n".join([markdown, *_sections(typer.main.get_command(app), [])])


def _sections(command: Any, words: list[str]) -> Iterator[str]:
    if hasattr(command, "commands"):
        for name, subcommand in command.commands.items():
            if not subcommand.hidden:
                yield from _sections(subcommand, [*words, name])
        return
    context = typer.Context(command)
    yield f"## {' '.join(words)}"
    yield _escaped(inspect.cleandoc(command.help or ""))
    yield f"```text\n{' '.join(['marl-grid', *words, *command.collect_usage_pieces(context)])}\n```"
    records = [record for parameter in command.params if (record := parameter.get_help_record(context))]
    if records:
        rows = [f"| `{usage}` | {_escaped(' '.join(meaning.split()))} |" for usage, meaning in records]
        yield "\n".join(["| Argument or option | Meaning |", "|---|---|", *rows])


def _escaped(text: str) -> str:
    """Help is plain text, in which Markdown's and HTML's signs mean nothing."""
    return re.sub(r"([\\*_|\[\]`])", r"\\\1", html.escape(text, quote=False))
