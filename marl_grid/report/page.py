"""Self-contained HTML pages."""

from __future__ import annotations

import functools
import math
from pathlib import Path
from typing import Any

import jinja2
from markupsafe import Markup

from marl_grid._version import __version__


def number(value: float | None, signed: bool = False) -> str:
    """About four significant digits, without an exponent."""
    if value is None or math.isnan(value):
        return "undefined"
    if math.isinf(value):
        return "infinite" if value > 0 else "-infinite"
    if abs(value) < 5e-5:
        return "0"
    decimals = min(max(3 - math.floor(math.log10(abs(value))), 0), 4)
    return f"{value:{'+' if signed else ''},.{decimals}f}"


def _plotly_script() -> Markup:
    from plotly.offline import get_plotlyjs

    return Markup(get_plotlyjs())


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = number
    environment.globals.update(plotly_script=_plotly_script, version=__version__)
    return environment


def render(template_name: str, **context: Any) -> str:
    """Fill a template. Everything in `context` is escaped."""
    return _environment().get_template(template_name).render(context)
