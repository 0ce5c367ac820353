"""The AC power flow of one connected part of a network, for many worlds at once.

Some nodes are held at given voltages. With the others' impedance matrix Z and their voltages W at no load, the
currents I that the powers S inject solve

    I = conj(S / V),  V = W + Z I

Repeating these two lines converges on any radial or meshed network at a usual load, and costs one matrix product for
all worlds. Newton's method takes the worlds that are left, which are near the nose of the voltage curve or beyond it.
All other voltages and currents are linear in I.

Complex vectors are kept as real ones in which each real part is followed by its imaginary part, so that the simulator's
tensors can pass.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from marl_grid.core.arrays import to_numpy
from marl_grid.core.base import Array, InputError
from marl_grid.network.layout import Layout, Wiring

TOLERANCE_PU = 1e-10
"""A flow has converged when an iteration changes no voltage by more than this."""
_ITERATIONS, _NEWTON_STEPS, _SETBACKS = 40, 40, 3
_ROUGH_ITERATIONS = 4
"""The first ones are in single precision, which is twice as fast. The later ones remove its error with the rest."""
_VALUES_IN_CACHE, _VALUES_IN_JACOBIANS = 8192, 2**22


class Circuit:
    """One part of a network. `solve` turns the powers at the buses `attached` into phasors.

    The phasors are the voltage of each bus, the current into each branch's first end and then into its second, and the
    current that each of the `sources` adds to hold its voltage. Those outside the part are 0.

    Args:
        layout: The network.
        wiring: The state of its switches and branches.
        attached: The buses at which power is injected.
        sources: The bus of each unit that can hold a voltage.
        held: The voltage of each of those that does so in this part, by its place in `sources`.
    """

    def __init__(
        self, layout: Layout, wiring: Wiring, attached: Array, sources: Array, held: Mapping[int, complex]
    ) -> None:
        inside = wiring.part == wiring.part[sources[next(iter(held))]]
        nodes, node = np.unique(wiring.node, return_inverse=True)
        size, ends = len(nodes), node[layout.ends]
        rows, columns = np.append(ends.repeat(2, axis=1), node), np.append(np.tile(ends, 2), node)
        admittance = coo_array((np.append(wiring.admittance, layout.shunt), (rows, columns)), (size, size)).tocsr()
        fixed, loaded = node[sources[list(held)]], np.unique(node[attached[inside[attached]]])
        free = np.setdiff1d(node[inside], fixed)

        # Row 0 is the state at no load, and each other row the response to a unit current into one loaded node.
        injected = np.zeros((1 + len(loaded), size), dtype=complex)
        injected[np.arange(1, len(injected)), loaded] = 1
        voltage = np.zeros_like(injected)
        voltage[0, fixed] = list(held.values())
        if len(free):
            try:
                factors = splu(admittance[free][:, free].tocsc())
            except RuntimeError:
                raise InputError("network: its reactances and capacitances cancel, so it has no power flow") from None
            voltage[:, free] = factors.solve(injected.T[free] - admittance[free] @ voltage.T).T
        at_ends = np.einsum("bij,rbj->rib", wiring.admittance, voltage[:, ends]).reshape(len(voltage), -1)
        added = np.zeros((len(voltage), len(sources)), dtype=complex)
        added[:, list(held)] = ((admittance[fixed] @ voltage.T).T - injected[:, fixed]) / np.bincount(fixed)[fixed]
        phasors = np.hstack([voltage[:, node], at_ends, added])

        self._no_load, self._impedance = voltage[0, loaded], _real(voltage[1:, loaded])
        self._of_conjugate = self._impedance * np.tile([[1.0], [-1.0]], (len(loaded), 1))
        self._single, self._single_no_load = self._of_conjugate.astype(np.float32), self._no_load.astype(np.complex64)
        self._swapped = np.ascontiguousarray(self._impedance[:, np.arange(2 * len(loaded)) ^ 1])
        self._gather = np.einsum("ij,ab->iabj", np.eye(2), node[attached][:, None] == loaded).reshape(
            2 * len(attached), -1
        )
        self._base = np.concatenate([phasors[0].real, phasors[0].imag])[:, None]
        response = _real(phasors[1:])
        self._response = np.vstack([response.T[::2], response.T[1::2]])

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return sum(array.nbytes for array in vars(self).values())

    def solve(self, injected: Any, tolerance_pu: float = TOLERANCE_PU) -> tuple[Any, Array]:
        """The phasors, and whether each world's flow has converged. Where it has not, they are those of no load.

        `injected` is (worlds, 2 * attached): all kW, then all kvar. The phasors likewise are all real parts, then all
        imaginary ones. If it is a tensor, they have its gradient.
        """
        powers = np.matmul(injected, self._gather)
        power = np.ascontiguousarray(to_numpy(powers)).view(complex)
        voltage, converged = np.empty_like(power), np.ones(len(power), dtype=bool)
        iterations, block = 0, max(_VALUES_IN_CACHE // power.shape[1], 32)
        with np.errstate(all="ignore"):
            for first in range(0, len(power), block):
                rows = slice(first, first + block)
                voltage[rows], converged[rows], count = self._iterate(power[rows], tolerance_pu)
                iterations = max(iterations, count)
            if len(stuck := np.flatnonzero(~converged)):
                for some in np.array_split(stuck, min(self._pieces(len(stuck)), len(stuck))):
                    voltage[some], converged[some] = self._newton(power[some], tolerance_pu)
                power, voltage = power * converged[:, None], np.where(converged[:, None], voltage, self._no_load)
                power = np.nan_to_num(power)
        current = np.conj(power / voltage).view(float)
        if not isinstance(powers, np.ndarray):
            change = (powers - to_numpy(powers)) * converged[:, None]
            current = current + self._tangent(change, power, voltage, None if converged[stuck].any() else iterations)
        phasors = np.matmul(self._response, current.T)  # so that each phasor's worlds lie side by side in memory
        phasors += self._base
        return phasors.T, converged

    def _voltage(self, conjugate_current: Array) -> Array:
        """W + Z I, in the precision of its argument."""
        single = conjugate_current.dtype == np.complex64
        matrix, no_load = (self._single, self._single_no_load) if single else (self._of_conjugate, self._no_load)
        voltage = (conjugate_current.view(matrix.dtype) @ matrix).view(no_load.dtype)
        voltage += no_load
        return voltage

    def _iterate(self, power: Array, tolerance_pu: float) -> tuple[Array, Any, int]:
        """The voltages, where they have converged, and the iterations that this took."""
        rough = power.astype(np.complex64)
        voltage = self._voltage(rough * (1 / self._single_no_load))
        for _ in range(_ROUGH_ITERATIONS):
            voltage = self._voltage(rough / voltage)
        voltage = voltage.astype(complex)
        for count in range(_ROUGH_ITERATIONS + 1, _ITERATIONS + 1):
            before, voltage = voltage, self._voltage(power / voltage)
            # One world that is still far off spares the look at all of them.
            if count < _ITERATIONS and tolerance_pu * 2 < np.abs(voltage[0] - before[0]).max() < np.inf:
                continue
            if (change := np.abs((voltage - before).view(float))).max() < tolerance_pu:
                return voltage, True, count
        return voltage, change.max(axis=1) < tolerance_pu, _ITERATIONS

    def _newton(self, power: Array, tolerance_pu: float) -> tuple[Array, Array]:
        """Newton's method from no load. A world is given up when its mismatch has risen a few times."""
        current, converged = np.zeros_like(power), np.zeros(len(power), dtype=bool)
        voltage = current + self._no_load
        least, setbacks, active = np.full(len(power), np.inf), np.zeros(len(power)), np.arange(len(power))
        for _ in range(_NEWTON_STEPS):
            voltage[active] = self._voltage(np.conj(current[active]))
            drawn = power[active] / voltage[active]
            mismatch = np.abs(self._voltage(drawn) - voltage[active]).max(axis=1)
            converged[active] = mismatch < tolerance_pu
            setbacks[active] += mismatch >= least[active]
            least[active] = np.minimum(least[active], mismatch)
            going = np.isfinite(mismatch) & ~converged[active] & (setbacks[active] <= _SETBACKS)
            if not len(active := active[going]):
                break
            jacobian = self._jacobian(power[active], voltage[active]).transpose(0, 2, 1)
            residual = (np.conj(drawn[going]) - current[active]).view(float)
            with suppress(np.linalg.LinAlgError):  # exactly at the nose, which then counts as a setback
                current[active] += np.linalg.solve(jacobian, residual[..., None])[..., 0].view(complex)
        return voltage, converged

    def _pieces(self, worlds: int) -> int:
        return 1 + worlds * self._impedance.size // _VALUES_IN_JACOBIANS

    def _slopes(self, power: Array, voltage: Array) -> tuple[Array, Array]:
        """The factors of `_times_conjugate` that give dI = -conj(S / V^2) conj(dV)."""
        return _times_conjugate(-np.conj(power / voltage**2))

    def _jacobian(self, power: Array, voltage: Array) -> Array:
        """The derivative of I - conj(S / V) by I, for row vectors, (worlds, 2 * nodes, 2 * nodes)."""
        direct, crossed = self._slopes(power, voltage)
        return np.eye(len(self._impedance)) - self._impedance * direct[:, None] - self._swapped * crossed[:, None]

    def _tangent(self, change: Any, power: Array, voltage: Array, iterations: int | None) -> Any:
        """The change of I for a `change` of S: dI = conj(dS / V) - conj(S / V^2) conj(Z dI).

        This converges as fast as the flow did. So it takes as many `iterations`, or with None Newton's matrix.
        """
        direct, crossed = _times_conjugate(1 / np.conj(voltage))
        tangent = first = change * direct + change[:, np.arange(change.shape[1]) ^ 1] * crossed
        if iterations is None:
            return np.matmul(first[:, None, :], np.linalg.inv(self._jacobian(power, voltage)))[:, 0, :]
        direct, crossed = self._slopes(power, voltage)
        for _ in range(iterations):
            tangent = first + np.matmul(tangent, self._impedance) * direct + np.matmul(tangent, self._swapped) * crossed
        return tangent


def _real(matrix: Array) -> Array:
    """The real matrix that does to a row of real and imaginary parts what a complex one does to a complex row."""
    rows = np.stack([matrix, 1j * matrix], axis=1).reshape(2 * len(matrix), -1)
    return np.ascontiguousarray(rows).view(float)


def _times_conjugate(factor: Array) -> tuple[Array, Array]:
    """a and b for which `factor` conj(x) is a x + b x', where x' is x with its real and imaginary parts swapped."""
    return np.ascontiguousarray(factor.real * (1 - 1j)).view(float), factor.imag.repeat(2, axis=1)
