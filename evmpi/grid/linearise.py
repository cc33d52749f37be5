"""The slopes of a radial feeder's AC power flow.

With v a bus's voltages, i the currents that reach it and k its children, every branch obeys

    v = ratio @ v_parent - impedance @ i,        i = shunt @ v + sum_k(passed_k @ i_k) + drawn(v).

Only the loads' currents are not linear, so their derivatives complete the model. At no load, with balanced
voltages, it is equation (15) of Zhang, Kekatos and Giannakis, "Scalable Electric Vehicle Charging
Protocols", and on one phase it is LinDistFlow. Taken at a real load it also knows the marginal losses.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array, hstack, vstack

from evmpi.grid.engine import Circuit, complexes
from evmpi.grid.network import Network
from evmpi.model.columns import NONE, Ints
from evmpi.model.grid import Complexes, Sparse

# By OpenDSS's load model: the powers of the voltage that the active and the reactive load go with.
EXPONENTS = {1: (0, 0), 2: (2, 2), 3: (0, 2), 5: (1, 1), 6: (0, 0), 7: (0, 2)}


@dataclass(frozen=True, eq=False)
class LoadLegs:
    """The loads of the latest power flow, a row for each pair of nodes that one is connected between."""

    node: Ints
    back: Ints  # NONE for ground
    kva: Complexes
    growth_kva: Complexes  # the derivative of the power by the logarithm of the voltage


def load_legs(circuit: Circuit, network: Network, voltage_pu: Complexes) -> LoadLegs:
    legs = []
    for load in circuit.each(circuit.dss.Loads):
        nodes = [network.node_of.get(end, NONE) for end in network.active_ends()]
        phases, is_delta = load.Phases(), load.IsDelta()
        rated_kv = load.kV() / (np.sqrt(3) if phases > 1 and not is_delta else 1.0)
        kva = complexes(circuit.dss.CktElement.Powers()).sum() / phases
        for wire in range(phases):
            node, back = nodes[wire], nodes[(wire + 1) % len(nodes) if is_delta else phases]
            if node == NONE:
                node, back = back, node
            across_pu = voltage_pu[node] - (0.0 if back == NONE else voltage_pu[back])
            active, reactive = _exponents(load, abs(across_pu) * network.base_kv[node] / rated_kv)
            legs.append((node, back, kva, complex(active * kva.real, reactive * kva.imag)))
    columns = np.array(legs, dtype=complex).reshape(-1, 4).T
    return LoadLegs(columns[0].real.astype(np.int64), columns[1].real.astype(np.int64), *columns[2:])


def _exponents(load: Any, of_rated: float) -> tuple[float, float]:
    if not load.Vminpu() <= of_rated <= load.Vmaxpu():
        return 2, 2  # OpenDSS turns every load into an impedance outside this band
    if load.Model() == 4:
        return load.CVRwatts(), load.CVRvars()
    if load.Model() == 8:
        shares = load.ZipV()
        return 2 * shares[0] + shares[1], 2 * shares[3] + shares[4]
    return EXPONENTS[load.Model()]


def equations(network: Network, voltage_pu: Complexes, legs: LoadLegs) -> Sparse:
    count, returns = len(voltage_pu), np.flatnonzero(legs.back != NONE)
    leg = np.arange(len(legs.node))
    signs = np.concatenate([np.ones(len(leg)), -np.ones(len(returns))])
    cells = np.concatenate([leg, returns]), np.concatenate([legs.node, legs.back[returns]])
    across = csr_array((signs, cells), shape=(len(leg), count))
    across_pu = across @ voltage_pu
    # A leg's current, conj(power / voltage), moves with the voltage and with the voltage's conjugate.
    half_growth = np.conj(legs.growth_kva) / 2
    direct = across.T @ across.multiply((half_growth / np.abs(across_pu) ** 2)[:, None])
    mirrored = across.T @ across.multiply(
        ((half_growth - np.conj(legs.kva)) / np.conj(across_pu) ** 2)[:, None]
    )

    ratio = -network.impedance @ network.across_down
    shunt = network.near + network.across_up @ ratio
    passed = -network.across_up @ network.impedance
    identity, mirror = eye_array(count, dtype=complex), diags_array(np.repeat([1.0, -1.0], count))
    return Sparse.of(
        block_array(
            [
                [_real(identity - ratio), _real(network.impedance)],
                [-_real(shunt + direct) - _real(mirrored) @ mirror, _real(identity - passed)],
            ]
        )
    )


def outputs(network: Network, voltage_pu: Complexes, arriving_kva: Complexes, flow_node: Ints) -> Sparse:
    """From the state to the squared voltages, and to the flows that reach these nodes."""

    def by_state(real_v: Any, imaginary_v: Any, real_i: Any, imaginary_i: Any) -> Any:
        return hstack([diags_array(part) for part in (real_v, imaginary_v, real_i, imaginary_i)]).tocsr()

    nothing, current = np.zeros(len(voltage_pu)), arriving_kva / voltage_pu  # the current's conjugate
    squared = by_state(2 * voltage_pu.real, 2 * voltage_pu.imag, nothing, nothing)
    flows = flow_sums(network, flow_node) @ by_state(current, 1j * current, voltage_pu, -1j * voltage_pu)
    return Sparse.of(vstack([squared, flows.real, flows.imag]))


def flow_sums(network: Network, flow_node: Ints) -> Any:
    """Flows x nodes. The first flow is the substation's, which adds up the source bus's phases."""
    at_source = np.flatnonzero(network.node_bus == 0)
    rows = np.concatenate([np.zeros_like(at_source), np.arange(1, len(flow_node))])
    cells = rows, np.concatenate([at_source, flow_node[1:]])
    return csr_array((np.ones(len(rows)), cells), shape=(len(flow_node), len(network.node_bus)))


def _real(matrix: Any) -> Any:
    matrix = csr_array(matrix)
    return block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
