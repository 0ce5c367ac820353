"""One reader for meter exports and every other series in a file: `read_table`, then `find_roles` and `resample`."""

from marl_grid.profiles.meter.options import ReadOptions
from marl_grid.profiles.meter.read import read_table
from marl_grid.profiles.meter.resampling import resample
from marl_grid.profiles.meter.roles import Roles, find_roles
from marl_grid.profiles.meter.table import SeriesInfo, Table

__all__ = ["ReadOptions", "Roles", "SeriesInfo", "Table", "find_roles", "read_table", "resample"]
