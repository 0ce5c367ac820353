"""Lines and transformers as two-ports: the admittance matrix Y for which [I_from, I_to] = Y [V_from, V_to].

All values are in per unit, and both currents flow into the branch. The models are the ones that pandapower uses by
default, and the tests compare the power flow with its results.
"""

from __future__ import annotations

import numpy as np

from marl_grid.core.base import Array


def pi_model(impedance: complex, shunt: complex) -> Array:
    """A line: a series impedance z, with half of its shunt admittance y at each end.

        Y = [[1 / z + y / 2, -1 / z], [-1 / z, 1 / z + y / 2]]

    Args:
        impedance: The series impedance z, in pu, not 0.
        shunt: The shunt admittance y of the whole line, in pu.

    Returns:
        The matrix Y, (2, 2), in pu.
    """
    own, mutual = 1 / impedance + shunt / 2, -1 / impedance
    return np.array([[own, mutual], [mutual, own]])


def t_model(impedance: complex, magnetising: complex, ratio: complex) -> Array:
    """A transformer: an ideal one of the ratio n, and then the magnetising admittance y between two halves of z.

        Y = [[(1 + z y / 2) / |n|^2, -1 / conj(n)], [-1 / n, 1 + z y / 2]] / (z + z^2 y / 4)

    Args:
        impedance: The short-circuit impedance z, in pu of the second side, not 0.
        magnetising: The magnetising admittance y, in pu of the second side.
        ratio: The ratio n of the first side's voltage to the second's at no load. Its angle is the phase by which the
            second side lags.

    Returns:
        The matrix Y, (2, 2), in pu.
    """
    own = 1 + impedance * magnetising / 2
    matrix = np.array([[own / abs(ratio) ** 2, -1 / ratio.conjugate()], [-1 / ratio, own]])
    return matrix / (impedance + impedance**2 * magnetising / 4)


def with_open_ends(admittance: Array, closed: Array) -> Array:
    """The two-ports of branches that may be disconnected at one end or at both.

    No current passes an open end b, so the other end a sees Y_aa - Y_ab Y_ba / Y_bb: a line's charging current, or a
    transformer's no-load current.

    Args:
        admittance: Each branch's matrix Y with both ends connected, (branches, 2, 2), in pu.
        closed: Whether each end is connected, (branches, 2).

    Returns:
        The matrices, (branches, 2, 2), with zeros in the rows and columns of the open ends.
    """
    found = admittance * (closed[:, 0] & closed[:, 1])[:, None, None]
    for a, b in (0, 1), (1, 0):
        each = admittance[alone := closed[:, a] & ~closed[:, b]]
        found[alone, a, a] = each[:, a, a] - each[:, a, b] * each[:, b, a] / each[:, b, b]
    return found
