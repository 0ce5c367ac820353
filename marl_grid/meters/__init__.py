"""One reader for meter exports and every other series in a file: `read_table`, then `find_roles` and `resample`."""

from marl_grid.meters.notes import Check, Question, Unanswered
from marl_grid.meters.options import ReadOptions
from marl_grid.meters.read import read_table
from marl_grid.meters.resampling import resample
from marl_grid.meters.roles import Roles, find_roles
from marl_grid.meters.table import SeriesInfo, Table

__all__ = [
    "Check",
    "Question",
    "ReadOptions",
    "Roles",
    "SeriesInfo",
    "Table",
    "Unanswered",
    "find_roles",
    "read_table",
    "resample",
]
