"""Makes the bundled networks from pandapower's: `python data/make_networks.py FOLDER`.

The folder holds `ieee33.json`, `cigre-lv.json` and `cigre-mv.json`, as `tests/network/oracle.py` writes them.
"""

import json
import sys
from pathlib import Path

from marl_grid.network.pandapower_file import read_pandapower

OUT = Path(__file__).parents[1] / "marl_grid" / "network" / "data"


def with_ties(network):
    """pandapower has IEEE 33's five tie lines out of service, and stand-ins for the limits that the paper lacks."""
    for key, line in network["lines"].items():
        del line["max_a"]
        if not line.pop("in_service", True):
            network["switches"][key.replace("line", "tie")] = {"bus": line["to_bus"], "branch": key, "closed": False}
    for bus in network["buses"].values():
        bus.pop("min_voltage_pu", None)
        bus.pop("max_voltage_pu", None)
    return network


def text(network):
    """JSON with a line for each element."""

    def table(rows):
        if not isinstance(rows, dict) or not rows:
            return json.dumps(rows)
        return "{\n" + ",\n".join(f"    {json.dumps(key)}: {json.dumps(row)}" for key, row in rows.items()) + "\n  }"

    return "{\n" + ",\n".join(f"  {json.dumps(key)}: {table(rows)}" for key, rows in network.items()) + "\n}\n"


if __name__ == "__main__":
    for name in "ieee33", "cigre-lv", "cigre-mv":
        network = read_pandapower(Path(sys.argv[1], f"{name}.json"))
        (OUT / f"{name}.json").write_text(text(with_ties(network) if name == "ieee33" else network))
