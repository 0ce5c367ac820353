"""Fail the strict build if a page would load a script, style, font or picture from another host."""

from __future__ import annotations

import logging
import re
from typing import Any

from mkdocs.structure.pages import Page

_LOADED = re.compile(r"""<(?:link\b[^>]*\bhref|\w+\b[^>]*\bsrc)=["']((?:https?:)?//[^"']+)""")


def on_post_page(output: str, page: Page, **_: Any) -> None:
    for address in _LOADED.findall(output):
        logging.getLogger("mkdocs.hooks").warning("%s loads %s from another host", page.file.src_uri, address)
