"""The largest input that the reader accepts. Ten years of minutes are 5.3 million rows."""

from __future__ import annotations

from marl_grid.core.base import InputError

LIMITS = {"bytes": 1_000_000_000, "rows": 20_000_000, "steps": 20_000_000, "columns": 2_000, "cells": 250_000_000}


def check(count: float, what: str, subject: str = "it holds") -> None:
    """Refuse a count of one of `LIMITS` that is past its limit."""
    if count > LIMITS[what]:
        raise InputError(f"{subject} {count:,.0f} {what} or more; the limit is {LIMITS[what]:,}")


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large."""
    check(rows, "rows")
    check(columns, "columns")
    check(rows * columns, "cells")
