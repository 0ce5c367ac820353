"""The formulation of the limits that tie a store to the grids, or to a source behind its inverter."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from marl_grid.components.linear import Linear
from marl_grid.components.store_limits import SharedInverter

if TYPE_CHECKING:
    from marl_grid.control.optimise.site import SiteProgramme


def couple(site: SiteProgramme, unserved_kw: Linear) -> None:
    """Add the limits of the stores that may not charge from the grids, may not export, or share an inverter.

        charge[t] * import[t] = 0,  charge[t] <= max(passive[t], 0) + what all others feed in, or go without
        discharge[t] * export[t] = 0,  discharge[t] <= max(-passive[t], 0) + curtailed[t] + what all others draw

    `passive` is the power of the sources and loads when none is curtailed. Each inequality follows from the product
    beside it. It spares `optimum` nearly all binary variables, and holds for `mpc`, which has none.
    """
    window, zero = site.window, Linear.of(site.zeros)
    limits = {name: window.components[name].store_limits() for name, _, _ in site.stores}
    if not any(own.in_use() for own in limits.values()):
        return
    passive = sum((site.power[name] for name, part in window.components.items() if part.passive), zero)
    uncurtailed = site.span(passive)[1]
    fed, drawn = unserved_kw + sum((off for off, *_ in site.switched_off.values()), zero), uncurtailed - passive
    for name, part in window.components.items():
        if not (part.passive or name in limits or name in window.grids):
            low, high = site.span(power := site.power[name])
            fed = fed + (power if (low >= 0).all() else np.maximum(high, 0.0))
            drawn = drawn + (-power if (high <= 0).all() else np.maximum(-low, 0.0))
    kept_charge = kept_discharge = zero
    for name, charge, discharge in site.stores:
        if inverter := limits[name].shared_inverter:
            site.clipped_charge[name] = _share_inverter(site, name, inverter, charge)
        if limits[name].charges_from_grid:
            drawn = drawn + charge
        else:
            kept_charge = kept_charge + charge - site.clipped_charge.get(name, 0.0)
        if limits[name].exports_to_grid:
            fed = fed + discharge
        else:
            kept_discharge = kept_discharge + discharge
    if kept_charge.columns.size:
        site.exclusive(kept_charge, sum((bought for bought, _ in site.imports), zero))
        site.require(kept_charge - fed, high=np.maximum(uncurtailed, 0.0))
    if kept_discharge.columns.size:
        site.exclusive(kept_discharge, sum(site.exports, zero))
        site.require(kept_discharge - drawn, high=np.maximum(-uncurtailed, 0.0))


def _share_inverter(site: SiteProgramme, store: str, inverter: SharedInverter, charge_kw: Linear) -> Linear:
    """Keep a source and a store within one rating, and return the part of the charging that is the source's excess.

    -max_kw <= source[t] + store[t] <= max_kw
    0 <= clipped[t] <= min(charge[t], available[t] - max_kw),  clipped[t] * (max_kw - source[t] - store[t]) = 0
    """
    source = site.setpoints[inverter.source] * site.window.share(inverter.source)
    site.require(source + site.setpoints[store], -inverter.max_kw, inverter.max_kw)
    clipped = site.variables(0.0, site.by_part(store, np.maximum(site.span(source)[1] - inverter.max_kw, 0.0)))
    site.require(charge_kw - clipped, low=0.0)
    site.exclusive(clipped, site.by_part(store, inverter.max_kw - source - site.setpoints[store]))
    site.pay(clipped * 0.01, "tie")
    return clipped
