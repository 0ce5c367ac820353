"""Reading the JSON files of pandapower 2 and 3 into a scenario's own fields.

The file is read as data. pandapower is not needed, and no class that the file names is imported.
"""

from __future__ import annotations

import cmath
import json
import keyword
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from marl_grid.core.base import InputError
from marl_grid.core.errors import FileError
from marl_grid.network.spec import check_size, slug

MAX_BYTES = 50_000_000
Row = dict[str, Any]
"""The cells of a table's row that are not empty, with its `index`."""

_TABLES = {"bus": "buses", "line": "lines", "trafo": "transformers", "shunt": "shunts", "switch": "switches"}
_COMPONENTS = ("ext_grid", "load", "sgen")
_NOT_MODELLED = {
    "gen": "a generator that holds its voltage",
    "trafo3w": "a three-winding transformer",
    "dcline": "a DC line",
    "storage": "a store",
}
_IN_ITS_PLACE = {"gen": "a generator", "storage": "a battery", "trafo3w": "two-winding transformers"}
_USUAL_OPTIONS = {"trafo_model": "t", "trafo_loading": "current", "switch_rx_ratio": 2}
_USUAL_OPTIONS |= dict.fromkeys(
    ("consider_line_temperature", "tdpf", "distributed_slack", "neglect_open_switch_branches"), False
)
_SWITCH_OHM = complex(2, 1) / math.sqrt(5)
"""pandapower's split of a switch's impedance into resistance and reactance."""
_TAKEN = ("bus", "clock", "series", "now", "ending", "reward", "network", "guard", "grid")


def read_pandapower(path: Path) -> dict[str, Any]:
    """A file's `buses`, `lines`, `transformers`, `shunts`, `switches`, `frequency_hz` and `components`.

    Raises `InputError` for an element in service that is not modelled.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    try:
        if len(raw) > MAX_BYTES:
            raise InputError(f"it is larger than the limit of {MAX_BYTES:,} bytes")
        return _Reader(_contents(raw)).fields()
    except InputError as error:
        raise FileError(f"{path.name}: {error}") from None
    except KeyError as error:
        raise FileError(f"{path.name}: an element lacks its {error.args[0]}") from None
    except (ArithmeticError, AttributeError, RecursionError, TypeError, ValueError) as error:
        raise FileError(f"{path.name} is not a network as pandapower's to_json writes it: {error}") from None


def _contents(raw: bytes) -> dict[str, Any]:
    net = json.loads(raw)
    net = net.get("_object", net)
    net = json.loads(net) if isinstance(net, str) else net
    if "bus" not in net:
        raise InputError("it has no table of buses. Write it with pandapower's to_json")
    if (version := str(_plain(net.get("version", "2")))).split(".")[0] not in ("2", "3"):
        raise InputError(f"it is from pandapower {version}, and only the files of versions 2 and 3 are read")
    return net


def _plain(value: Any) -> Any:
    """A number or a text, which the file may have wrapped with the name of its NumPy type."""
    return value["_object"] if isinstance(value, dict) and "_object" in value else value


def _rows(table: Any) -> list[Row]:
    frame = json.loads(table["_object"])
    return [
        {key: cell for key, cell in zip(frame["columns"], cells, strict=True) if cell is not None and cell == cell}
        | {"index": index}
        for index, cells in zip(frame["index"], frame["data"], strict=True)
    ]


def _works(row: Row) -> bool:
    return bool(row.get("in_service", True))


def _called(table: str, row: Row) -> str:
    return f"{table} {row['index']}" + (f" ({row['name']!r:.60})" if row.get("name") else "")


def _given(**fields: Any) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


def _unless(value: Any, *usual: Any) -> Any:
    return None if value in usual else value


class _Reader:
    def __init__(self, net: dict[str, Any]) -> None:
        self._net = net
        frames = (key for key, value in net.items() if isinstance(value, dict) and value.get("_class") == "DataFrame")
        self._tables = {key: _rows(net[key]) for key in frames if not key.startswith(("res_", "_"))}
        for table, field in _TABLES.items():
            check_size(field, len(self._tables.setdefault(table, [])))
        self._buses = {row["index"]: row for row in self._tables["bus"]}
        taken = set(_TAKEN)
        self._keys = {table: self._name(table, taken) for table in ("line", "trafo", "switch", *_COMPONENTS)}
        self._keys |= {table: self._name(table, set()) for table in ("bus", "shunt")}
        if first := next(self._in_service("ext_grid"), None):
            self._keys["ext_grid"][first["index"]] = "grid"

    def _name(self, table: str, taken: set[str]) -> dict[int, str]:
        """A key for each row: its name where that can be one, and otherwise the table's name with its index."""
        slugs = {row["index"]: slug(str(row.get("name", ""))) for row in self._tables.setdefault(table, [])}
        counts = Counter(slugs.values())
        keys = {
            index: key
            for index, key in slugs.items()
            if counts[key] == 1 and key.isascii() and key.isidentifier() and len(key) < 100
            if not (keyword.iskeyword(key) or key in taken)
        }
        taken.update(keys.values())
        for index in slugs:
            if index not in keys:
                key = f"{'grid' if table == 'ext_grid' else table}_{index}"
                while key in taken:
                    key += "_"
                taken.add(keys.setdefault(index, key))
        return keys

    def _key(self, table: str, index: Any) -> str:
        if index not in self._keys[table]:
            raise InputError(f"it refers to {table} {index}, which it does not have")
        return self._keys[table][index]

    def _in_service(self, table: str) -> Iterator[Row]:
        """The rows of a table whose elements stand at one bus, if both they and their buses are in service."""
        for row in self._tables[table]:
            self._key("bus", row["bus"])
            if _works(row) and _works(self._buses[row["bus"]]):
                yield row

    def fields(self) -> dict[str, Any]:
        if refused := list(self._not_modelled()):
            more = f"; and {len(refused) - 5} more" if len(refused) > 5 else ""
            raise InputError(f"marl-grid does not model {'; '.join(refused[:5])}{more}. {self._advice()}")
        places = {row["index"]: row for row in self._tables.get("bus_geodata", [])}
        found: dict[str, Any] = {"frequency_hz": float(_plain(self._net.get("f_hz", 50)))}
        readers = {"line": self._line, "trafo": self._transformer, "shunt": self._shunt, "switch": self._switch}
        for table, field in _TABLES.items():
            found[field] = {}
            for row in self._in_service(table) if table == "shunt" else self._tables[table]:
                own = _bus(row, places.get(row["index"], {})) if table == "bus" else readers[table](row)
                name = _unless(str(row.get("name", "")), "", str(row["index"]))
                common = _given(name=name, index=row["index"], in_service=_unless(_works(row), True))
                found[field][self._keys[table][row["index"]]] = own | common
        found["components"] = {
            self._keys[table][row["index"]]: (_grid(row) if table == "ext_grid" else _injection(table, row))
            | {"bus": self._key("bus", row["bus"])}
            for table in _COMPONENTS
            for row in self._in_service(table)
        }
        return found

    def _foreign(self) -> dict[str, list[Row]]:
        """The rows in service of the tables that are not read."""
        others = {table: rows for table, rows in self._tables.items() if table not in (*_TABLES, *_COMPONENTS)}
        working = {table: [row for row in rows if row.get("in_service")] for table, rows in others.items()}
        return {table: rows for table, rows in working.items() if rows}

    def _advice(self) -> str:
        tables = list(self._foreign())[:5]
        if not tables:
            return "Change that in pandapower, and write the file again with to_json."
        code = "; ".join(f"net.{table}['in_service'] = False" for table in tables)
        text = f"Take such elements out of service in pandapower ({code}), and write the file again with to_json."
        if stand_ins := [f"{_IN_ITS_PLACE[table]} in place of a {table}" for table in tables if table in _IN_ITS_PLACE]:
            text += f" The scenario can then describe {', and '.join(stand_ins)}."
        return text

    def _not_modelled(self) -> Iterator[str]:
        for table, rows in self._foreign().items():
            about = f", {_NOT_MODELLED[table]}" if table in _NOT_MODELLED else ""
            yield _called(table, rows[0]) + about + f", and {len(rows) - 1} more of its kind" * (len(rows) > 1)
        for row in self._in_service("load"):
            for key in [key for key, value in row.items() if key.startswith(("const_z", "const_i")) and value][:1]:
                yield f"{_called('load', row)}, which depends on the voltage ({key})"
        for table in "trafo", "shunt":
            for row in filter(_works, self._tables[table]):
                tabled = (
                    "tap_dependency_table",
                    "tap2_dependency_table",
                    "tap_dependent_impedance",
                    "step_dependency_table",
                )
                uneven = (key for key in row if key.startswith("leakage_") and row[key] != 0.5)
                for key in (*filter(row.get, tabled), *uneven):
                    yield f"the {key} of {_called(table, row)}"
        for key, value in self._net.get("user_pf_options", {}).items():
            if _USUAL_OPTIONS.get(key, value) != value:
                yield f"the power flow option {key} = {value!r:.40}"

    def _branch(self, row: Row) -> dict[str, Any]:
        limit = _unless(row.get("max_loading_percent", 0) / 100, 0, 1)
        return _given(parallel=_unless(row.get("parallel"), 1), derating=_unless(row.get("df"), 1), max_loading=limit)

    def _line(self, row: Row) -> dict[str, Any]:
        return _given(
            **{key: self._key("bus", row[key]) for key in ("from_bus", "to_bus")},
            **{key: row[key] for key in ("length_km", "r_ohm_per_km", "x_ohm_per_km")},
            **{key: _unless(row.get(key), 0) for key in ("c_nf_per_km", "g_us_per_km")},
            max_a=_unless(_thousandfold(row.get("max_i_ka", 0)), 0, math.inf),
            **self._branch(row),
        )

    def _transformer(self, row: Row) -> dict[str, Any]:
        taps, shift = {"hv": 1.0, "lv": 1.0}, row.get("shift_degree", 0.0)
        for changer in "tap", "tap2":
            if (side := row.get(f"{changer}_side")) in taps:
                factor = self._tap(row, changer)
                taps[side] *= abs(factor)
                shift += math.degrees(cmath.phase(factor)) * (1 if side == "hv" else -1)
        return _given(
            **{key: self._key("bus", row[key]) for key in ("hv_bus", "lv_bus")},
            kva=_thousandfold(row["sn_mva"]),
            **{key: row[key] for key in ("vk_percent", "vkr_percent")},
            iron_loss_kw=_unless(row.get("pfe_kw"), 0),
            no_load_percent=_unless(row.get("i0_percent"), 0),
            **{f"{side}_kv": row[f"vn_{side}_kv"] for side in taps},
            **{f"{side}_tap": _unless(factor, 1) for side, factor in taps.items()},
            shift_degrees=_unless(shift, 0),
            **self._branch(row),
        )

    def _tap(self, row: Row, changer: str) -> complex:
        """The factor on a winding's voltage. In pandapower 3, a tap changer without a type has no effect."""
        kind = row.get(f"{changer}_changer_type")
        if f"{changer}_changer_type" not in json.loads(self._net["trafo"]["_object"])["columns"]:
            kind = "Ideal" if row.get(f"{changer}_phase_shifter") else "Ratio"
        steps = row.get(f"{changer}_pos", math.nan) - row.get(f"{changer}_neutral", math.nan)
        if not kind or kind in ("None", "nan") or math.isnan(steps):
            return 1
        size, angle = row.get(f"{changer}_step_percent", 0) / 100, math.radians(row.get(f"{changer}_step_degree", 0))
        if kind in ("Ratio", "Symmetrical"):
            return 1 + cmath.rect(steps * size, angle)
        if kind != "Ideal" or (size and angle):
            raise InputError(f"marl-grid does not model the {kind!r:.40} tap changer of {_called('trafo', row)}")
        return cmath.rect(1, steps * angle or 2 * math.asin(steps * size / 2))

    def _shunt(self, row: Row) -> dict[str, Any]:
        kv = self._buses[row["bus"]]["vn_kv"]
        factor = 1000 * row.get("step", 1) * (kv / row.get("vn_kv", kv)) ** 2
        return {"bus": self._key("bus", row["bus"]), "kvar": row["q_mvar"] * factor, "kw": row.get("p_mw", 0) * factor}

    def _switch(self, row: Row) -> dict[str, Any]:
        own = {"bus": self._key("bus", row["bus"]), "closed": bool(row["closed"])}
        if row["et"] == "b":
            ohm = row.get("z_ohm", 0) * _SWITCH_OHM
            return own | _given(to_bus=self._key("bus", row["element"]), r_ohm=ohm.real or None, x_ohm=ohm.imag or None)
        if row["et"] not in ("l", "t"):
            raise InputError(f"marl-grid does not model {_called('switch', row)}, at a three-winding transformer")
        return own | {"branch": self._key("line" if row["et"] == "l" else "trafo", row["element"])}


def _thousandfold(value: float) -> float:
    """Without the rounding noise of the product, which would show in the stored scenario."""
    return float(f"{1000 * value:.15g}")


def _bus(row: Row, place: Row) -> dict[str, Any]:
    """pandapower writes 0 and 2 pu for no limits, and equal limits to pin a slack's voltage in an optimal flow."""
    low, high = row.get("min_vm_pu"), row.get("max_vm_pu")
    band = {} if low == high else _given(min_voltage_pu=_unless(low, 0), max_voltage_pu=_unless(high, 2))
    geo = json.loads(row["geo"]) if isinstance(row.get("geo"), str) else row.get("geo")
    xy = (geo or {}).get("coordinates") or [place.get("x"), place.get("y")]
    drawn = len(xy) >= 2 and all(isinstance(each, int | float) and math.isfinite(each) for each in xy)
    return _given(kv=row["vn_kv"], **band, xy=xy[:2] if drawn else None)


def _grid(row: Row) -> dict[str, Any]:
    return _given(type="grid", voltage_pu=_unless(row["vm_pu"], 1), angle_degrees=_unless(row.get("va_degree"), 0))


def _injection(table: str, row: Row) -> dict[str, Any]:
    """A load or a static generator. One with a negative power becomes the other."""
    kw, kvar = (_thousandfold(value * row.get("scaling", 1)) for value in (row["p_mw"], row.get("q_mvar", 0)))
    kind = "load" if (table == "load") == (kw >= 0) else "source"
    rating = _thousandfold(row.get("sn_mva", 0)) if table == "sgen" and kind == "source" else 0
    return _given(
        type=kind,
        profile=abs(kw),
        kvar_per_kw=kvar / kw if kw and kvar else None,
        fixed_kvar=kvar if kvar and not kw else None,
        inverter_kva=rating if 0 < rating >= math.hypot(kw, kvar) else None,
    )
