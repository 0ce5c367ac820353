"""One reader for meter exports and every other series in a file: `read_table`, then `find_roles` and `resample`."""

from marl_grid.meters.options import ReadOptions
from marl_grid.meters.read import read_table
from marl_grid.meters.resampling import resample
from marl_grid.meters.roles import Roles, find_roles
from marl_grid.meters.table import SeriesInfo, Table

__all__ = ["ReadOptions", "Roles", "SeriesInfo", "Table", "find_roles", "read_table", "resample"]
