"""The pack that a battery twin is built of."""

from __future__ import annotations

import functools
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from marl_grid.components.lookup import MAX_POINTS, Lookup, read_lookup
from marl_grid.core.base import InputError, Spec
from marl_grid.core.errors import FileError

_GYM4REAL = {"ocv": "voc_pack.csv", "r0": "r0_pack.csv", "r1": "r1_pack.csv", "c1": "c_pack.csv"}
_KWH, _VOLTS = 21.024, 350.4


class TableFile(Spec):
    """A look-up table for `ocv`, `r0`, `r1` or `c1`.

    Each row holds a temperature in °C, which is optional, a state of charge, and the value there.
    """

    file: Path
    """A CSV, Excel or Parquet file, relative to the scenario file."""


class Pack(Spec):
    """One battery pack. A twin consists of as many packs in parallel as make up its capacity, fractions included.

    Each of the tables `ocv`, `r0`, `r1` and `c1` is by default a generic curve of NMC cells, scaled to the pack.
    """

    kwh: float = Field(_KWH, gt=0)
    """The capacity in kWh of the pack that the tables and the thermal values describe."""
    volts: float = Field(_VOLTS, gt=0)
    """The pack's nominal voltage, in V."""
    min_volts: float | None = Field(None, gt=0)
    """The lowest voltage in V to which discharging may take the pack. The default is 3 V for each 3.65 V of `volts`."""
    max_volts: float | None = Field(None, gt=0)
    """The highest voltage in V to which charging may take the pack. The default is 4.15 V for each 3.65 V of
    `volts`."""
    heat_capacity_j_per_k: float | None = Field(None, gt=0)
    """The heat in J that warms the pack by 1 K. The default is 138,240 for a pack of 21.024 kWh, and grows with
    `kwh`."""
    thermal_resistance_k_per_w: float | None = Field(None, gt=0)
    """The thermal resistance from the cells to the air, in K/W. The default is 0.2055 for a pack of 21.024 kWh, and
    falls as `kwh` grows."""
    dataset: Literal["gym4real"] | None = None
    """The public data set from which to take the four tables. Its tables describe a pack of the default size."""
    ocv: TableFile | None = None
    """The table of the open-circuit voltage, in V."""
    r0: TableFile | None = None
    """The table of the series resistance, in ohm."""
    r1: TableFile | None = None
    """The table of the resistance of the circuit's RC branch, in ohm."""
    c1: TableFile | None = None
    """The table of the capacitance of the circuit's RC branch, in F."""

    @model_validator(mode="after")
    def _voltages_are_ordered(self) -> Self:
        low, high = self.voltage_limits
        if not low < self.volts < high:
            raise InputError(f"volts ({self.volts:g}) must lie between min_volts ({low:g}) and max_volts ({high:g})")
        return self

    @property
    def voltage_limits(self) -> tuple[float, float]:
        """The lowest and highest terminal voltage."""
        return self.min_volts or self.volts * 3.0 / 3.65, self.max_volts or self.volts * 4.15 / 3.65

    @property
    def thermal(self) -> tuple[float, float]:
        """The heat capacity and the thermal resistance."""
        size = self.kwh / _KWH
        return self.heat_capacity_j_per_k or 138_240 * size, self.thermal_resistance_k_per_w or 0.2055 / size

    @functools.cached_property
    def lookup(self) -> Lookup:
        """OCV, R0, R1 and C1 on one grid. They are read at first use, and then travel with the pack."""
        tables = self._generic()
        for key in tables:
            if (path := self._path(key)) is not None:
                try:
                    tables[key] = read_lookup(path)
                except InputError as error:
                    raise FileError(f"pack.{key}: {path}: {error}") from None
        self._check_units(*(float(np.median(tables[key].values)) for key in ("ocv", "r0", "r1")))
        temperatures = np.unique(np.concatenate([table.temperature_c for table in tables.values()]))
        socs = np.unique(np.concatenate([table.soc for table in tables.values()]))
        if len(temperatures) * len(socs) > MAX_POINTS:
            raise InputError(f"pack: together the tables span more than the limit of {MAX_POINTS:,} points")
        grid = np.meshgrid(temperatures, socs, indexing="ij")
        return Lookup(temperatures, socs, np.concatenate([table(*grid) for table in tables.values()]))

    def _path(self, key: str) -> Path | None:
        from marl_grid.profiles.datasets import dataset_file

        if given := getattr(self, key):
            return given.file
        return dataset_file(self.dataset, _GYM4REAL[key]) if self.dataset else None

    def _generic(self) -> dict[str, Lookup]:
        """Typical of NMC cells: resistance doubles for about 20 K of cooling, and rises toward empty."""
        temperature, soc = np.arange(-20.0, 61, 10), np.array([0, 0.05, *np.arange(1, 11) / 10])
        cell_v = np.array([3.30, 3.45, 3.52, 3.59, 3.64, 3.68, 3.74, 3.83, 3.91, 3.99, 4.06, 4.13])
        cold = np.exp(2600 * (1 / (temperature[:, None] + 273.15) - 1 / 298.15))
        r0 = 0.09 * cold * (self.volts / _VOLTS) ** 2 * _KWH / self.kwh + 0 * soc
        r1 = r0 * (1.1 + 2 * np.exp(-10 * soc))
        values = {"ocv": cell_v * self.volts / 3.65 + 0 * cold, "r0": r0, "r1": r1, "c1": 45 / r1}
        return {key: Lookup(temperature, soc, value[None]) for key, value in values.items()}

    def _check_units(self, ocv_v: float, r0_ohm: float, r1_ohm: float) -> None:
        low, high = self.voltage_limits
        if not low < ocv_v < high:
            raise InputError(
                f"pack.ocv is typically {ocv_v:.4g} V, outside the pack's {low:.4g} to {high:.4g} V. "
                "Give the table in V, and set pack.volts and pack.kwh to the cell or pack that it describes"
            )
        for key, ohm in ("r0", r0_ohm), ("r1", r1_ohm):
            if ohm * self.kwh * 1e3 / self.volts > self.volts:
                raise InputError(
                    f"pack.{key} is typically {ohm:.4g} ohm, too much to empty the pack in an hour. "
                    "It looks like milliohm: give it in ohm, and check pack.volts and pack.kwh"
                )
