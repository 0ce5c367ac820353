"""Networks that pandapower has solved: `python oracle.py FOLDER RANDOM_NETWORKS`, with pandapower's own Python.

pandapower does not run on pandas 3, so this file imports nothing of marl-grid. Each JSON file holds a network with its
results. `solved.zip` is what pandapower 3.5.6 wrote for 12 random networks, and 2.14 for 4, into the folders 3 and 2.
"""

import copy
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn

OLD = pp.__version__.startswith("2.")


def solve(net, **options):
    pp.runpp(net, numba=False, calculate_voltage_angles=True, tolerance_mva=1e-10, **{"max_iteration": 30} | options)
    return net


def transformer(net, rng, high, low, mva, shift):
    kind = rng.choice(["ratio", "ratio", "angled", "ideal"])
    tap = (
        {"tap_phase_shifter": kind == "ideal"} if OLD else {"tap_changer_type": "Ideal" if kind == "ideal" else "Ratio"}
    )
    return pp.create_transformer_from_parameters(
        net, high, low, mva, net.bus.vn_kv[high] * rng.uniform(0.98, 1.05), net.bus.vn_kv[low] * rng.uniform(1, 1.05),
        vkr_percent=rng.uniform(0.3, 1.5), vk_percent=rng.uniform(4, 12), pfe_kw=mva * rng.uniform(0, 3),
        i0_percent=rng.uniform(0, 1), shift_degree=shift, tap_side=rng.choice(["hv", "lv"]), tap_neutral=1, tap_min=-4,
        tap_max=4, tap_pos=int(rng.integers(-2, 4)), tap_step_percent=np.nan if kind == "ideal" else 1.25,
        tap_step_degree={"ratio": 0, "angled": 30, "ideal": 0.5}[kind], parallel=int(rng.integers(1, 3)),
        df=rng.uniform(0.7, 1), **tap,
    )  # fmt: skip


def line(net, rng, first, second, km):
    return pp.create_line_from_parameters(
        net, first, second, km * rng.uniform(0.2, 1), rng.uniform(0.1, 0.6), rng.uniform(0.08, 0.4),
        rng.uniform(0, 300), rng.uniform(0.1, 0.4), g_us_per_km=rng.uniform(0, 2), parallel=int(rng.integers(1, 3)),
        df=rng.uniform(0.6, 1),
    )  # fmt: skip


def random_network(seed):
    """Medium and low voltage. Odd seeds are meshed, and every third has two external grids."""
    rng = np.random.default_rng(seed)
    net = pp.create_empty_network(f_hz=rng.choice([50.0, 60.0]), sn_mva=rng.choice([1.0, 10.0]))
    top = pp.create_bus(net, 110, index=7)
    pp.create_ext_grid(net, top, vm_pu=rng.uniform(0.99, 1.04), va_degree=(angle := rng.uniform(-20, 20)))
    medium = [pp.create_bus(net, 20, name=f"MV {at}") for at in range(int(rng.integers(8, 14)))]
    low = [pp.create_bus(net, 0.4, name="twice" if at < 2 else None) for at in range(5)]
    transformer(net, rng, top, medium[0], 25, 150)
    transformer(net, rng, medium[3], low[0], 0.63, 150)
    for buses, km in (medium, 3), (low, 0.1):
        for at, bus in enumerate(buses[1:], 1):
            if at % 5:
                line(net, rng, buses[rng.integers(at)], bus, km)
            else:
                pp.create_switch(net, buses[at - 1], bus, "b", z_ohm=rng.choice([0, 0.2]))
    for closed in [False, False, *[True] * 3 * (seed % 2)]:
        first, second = rng.choice(medium, 2, replace=False)
        pp.create_switch(net, rng.choice([first, second]), line(net, rng, first, second, 3), "l", closed=closed)
    pp.create_switch(net, medium[1], medium[-1], "b", closed=False)
    spare = transformer(net, rng, top, medium[2], 16, 150)
    pp.create_switch(net, rng.choice([top, medium[2]]), spare, "t", closed=bool(seed % 2))
    net.line.loc[line(net, rng, medium[0], medium[-1], 1), "in_service"] = False
    line(net, rng, medium[4], dead := pp.create_bus(net, 20, in_service=False), 2)
    pp.create_load(net, dead, 1.0)
    if seed % 3 == 0:
        pp.create_ext_grid(net, medium[-2], vm_pu=1.01, va_degree=angle - 150)
    for buses, mw in (medium, 0.8), (low, 0.05):
        for bus in buses:
            size = {"scaling": rng.uniform(0.5, 1.2), "in_service": rng.random() < 0.9}
            pp.create_load(net, bus, mw * rng.choice([0, -0.2, *rng.random(6)]), mw * rng.uniform(-0.1, 0.4), **size)
            if rng.random() < 0.4:
                pp.create_sgen(net, bus, mw * rng.uniform(-0.1, 1), mw * rng.uniform(-0.2, 0.2), sn_mva=mw, **size)
    pp.create_shunt(net, medium[2], q_mvar=-0.3, p_mw=0.004, vn_kv=21, step=2, max_step=3)
    pp.create_gen(net, medium[1], 1.0, in_service=False)
    return net


def near_the_nose():
    """IEEE 33 within 0.1% of the highest load that pandapower solves."""
    net, low, high = pn.case33bw(), 3.0, 4.0
    while high - low > 0.003:
        net.load["scaling"] = middle = (low + high) / 2
        try:
            solved, low = copy.deepcopy(solve(net)), middle
        except pp.LoadflowNotConverged:
            high = middle
    return solved


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    nets = {"ieee33": pn.case33bw(), "cigre-lv": pn.create_cigre_network_lv(), "cigre-mv": pn.create_cigre_network_mv()}
    nets |= {"cigre-mv-der": pn.create_cigre_network_mv("pv_wind"), "nose": near_the_nose()}
    nets |= {f"random-{seed}": random_network(seed) for seed in range(int(sys.argv[2]))}
    for name, net in nets.items():
        net.std_types = {kind: {} for kind in net.std_types}
        pp.to_json(solve(net), str(folder / f"{name}.json"))
