"""The tree of buses in an OpenDSS circuit, and the admittances between its nodes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from evmpi.grid.engine import Circuit, complexes
from evmpi.model.columns import NONE, Floats, Ints, Texts
from evmpi.model.errors import InputError
from evmpi.model.grid import PHASES, Buses, Complexes

DEFAULT_AMPS = 400.0  # what OpenDSS rates a line at when the model does not say
UNGROUNDED_RATIO = 1e3  # of the impedance to ground over that between phases
MOST_NAMED = 10


@dataclass(frozen=True, eq=False)
class Element:
    """A line, transformer, capacitor, reactor or source."""

    name: str
    ends: list[tuple[str, int]]  # each conductor's bus and node number, with 0 for ground
    siemens: Complexes
    amps: float
    phases: int

    @property
    def buses(self) -> list[str]:
        return list(dict.fromkeys(bus for bus, number in self.ends if number))


class Network:
    """Admittances are in kVA per unit of voltage squared, nodes x nodes.

    The currents that flow into the branches are `near @ v + across_up @ v` at their parents' ends and
    `across_down @ v + far @ v` at their far ends. Shunts are part of `near`.
    """

    def __init__(self, circuit: Circuit) -> None:
        """Find the tree, or name all that keeps the circuit from being one."""
        self._circuit, dss = circuit, circuit.dss
        self.notes: list[str] = []
        self._problems: list[str] = []
        elements, source = self._read_elements()
        parent, self._feeding = self._walk(source, elements)
        row = {bus: number for number, bus in enumerate(parent)}

        self._ends = sorted(self._fed_nodes(source, parent), key=lambda end: (row[end[0]], end[1]))
        self.node_of = {end: number for number, end in enumerate(self._ends)}
        self.node_bus: Ints = np.array([row[bus] for bus, _ in self._ends], dtype=np.int64)
        self.node_names: Texts = np.array([f"{bus}.{PHASES[number - 1]}" for bus, number in self._ends])
        self._check_attached(elements, parent)
        base_kv = {}
        for bus in parent:
            dss.Circuit.SetActiveBus(bus)
            base_kv[bus] = dss.Bus.kVBase()
        if unset := [bus for bus, kv in base_kv.items() if kv <= 0]:
            self._problems.append(
                f"no base voltage at {_some(unset)}: add Set VoltageBases and CalcVoltageBases"
            )
        if self._problems:
            raise InputError(*(f"{circuit.name}: {problem}" for problem in self._problems))
        self.base_kv: Floats = np.array([base_kv[bus] for bus, _ in self._ends])

        circuit.settle()
        self._bus_parent = np.array([row.get(above, NONE) for above in parent.values()], dtype=np.int64)
        self._assemble(*self._read_elements(), row)
        node = np.full((len(parent), 3), NONE)
        node[self.node_bus, [number - 1 for _, number in self._ends]] = np.arange(len(self._ends))
        self.buses = Buses(
            id=np.array(list(parent)), parent=self._bus_parent, node=node, grounded=self._grounded()
        )
        self._position = np.zeros(0, dtype=np.int64)

    def _read_elements(self) -> tuple[list[Element], Element]:
        dss = self._circuit.dss
        dss.Solution.BuildYMatrix(2, True)
        sources = [self._active_element() for _ in self._circuit.each(dss.Vsources)]
        if len(sources) != 1:
            names = _some([source.name for source in sources]) or "none"
            raise InputError(f"{self._circuit.name}: a radial feeder has one source, but this has {names}")
        elements = [self._active_element() for _ in self._circuit.each(dss.PDElements)]
        return [element for element in elements if element.ends], sources[0]

    def active_ends(self) -> list[tuple[str, int]]:
        element = self._circuit.dss.CktElement
        buses = [name.split(".")[0].lower() for name in element.BusNames()]
        width = element.NumConductors()
        return [(buses[place // width], number) for place, number in enumerate(element.NodeOrder())]

    def _active_element(self) -> Element:
        element = self._circuit.dss.CktElement
        ends, width, phases = self.active_ends(), element.NumConductors(), element.NumPhases()
        siemens = complexes(element.YPrim()).reshape(len(ends), len(ends)).T
        terminals = [
            terminal for terminal in range(1, element.NumTerminals() + 1) if element.IsOpen(terminal, 0)
        ]
        opened = {
            wire for wire in range(phases) for terminal in terminals if element.IsOpen(terminal, wire + 1)
        }
        kept = [place for place in range(len(ends)) if place % width not in opened and len(opened) < phases]
        ends = [ends[place] for place in kept]
        return Element(
            element.Name().lower(), ends, siemens[np.ix_(kept, kept)], element.NormalAmps(), phases
        )

    def _walk(
        self, source: Element, elements: list[Element]
    ) -> tuple[dict[str, str], dict[str, list[Element]]]:
        """Each bus's parent, in depth-first order, and the elements that join the two."""
        joins: dict[str, dict[str, list[Element]]] = defaultdict(lambda: defaultdict(list))
        for element in elements:
            if len(buses := element.buses) > 2:
                self._problems.append(f"{element.name} joins {len(buses)} buses, which is not supported")
            for other in buses[1:]:
                joins[buses[0]][other].append(element)
                joins[other][buses[0]].append(element)
        parent: dict[str, str] = {}
        feeding: dict[str, list[Element]] = {}
        waiting = [(source.buses[0], "")]
        while waiting:
            bus, above = waiting.pop()
            if bus in parent:
                closing = joins[above][bus][0].name
                self._problems.append(f'{closing} closes a loop between buses "{above}" and "{bus}"')
                continue
            parent[bus], feeding[bus] = above, joins[above][bus] if above else []
            waiting += [(other, bus) for other in reversed(joins[bus]) if other not in parent]
        return parent, feeding

    def _fed_nodes(self, source: Element, parent: dict[str, str]) -> set[tuple[str, int]]:
        fed = {end for end in source.ends if end[1]}
        for bus, elements in self._feeding.items():
            by_lines: set[tuple[str, int]] = set()
            for element in elements:
                far = {end for end in element.ends if end[0] == bus and end[1]}
                if element.name.startswith("line."):
                    if far & by_lines:
                        between = f'buses "{parent[bus]}" and "{bus}"'
                        self._problems.append(f"{element.name} closes a loop between {between}")
                    by_lines |= far
                fed |= far
        if neutrals := sorted(f"{bus}.{number}" for bus, number in fed if number > 3):
            self._problems.append(
                f"only nodes 1 to 3 are supported, with neutrals reduced away: {_some(neutrals)}"
            )
        return {end for end in fed if end[1] <= 3}

    def _check_attached(self, elements: list[Element], parent: dict[str, str]) -> None:
        dss = self._circuit.dss
        loads = [(f"load.{load.Name()}", self.active_ends()) for load in self._circuit.each(dss.Loads)]
        for name, ends in [(element.name, element.ends) for element in elements] + loads:
            for bus, number in dict.fromkeys(ends):
                if number and bus in parent and (bus, number) not in self.node_of:
                    self._problems.append(f'{name} uses node {number} of bus "{bus}", which no phase feeds')
        loaded = {ends[0][0] for _, ends in loads}
        island = [bus for bus in dss.Circuit.AllBusNames() if bus not in parent]
        if cut_off := [bus for bus in island if bus in loaded]:
            self._problems.append(f"an island: no path leads from the source to the load at {_some(cut_off)}")
        elif island:
            self.notes.append(f"left out of the grid, as an island with no load: {_some(island)}")

    def _assemble(self, elements: list[Element], source: Element, row: dict[str, int]) -> None:
        count = len(self._ends)
        cells: dict[tuple[bool, bool], list[tuple[int, int, complex]]] = defaultdict(list)
        for element in [source, *elements]:
            far_bus = max(element.buses, key=lambda bus: row.get(bus, NONE), default="")
            is_branch = element is source or len(element.buses) > 1
            live = [
                (place, self.node_of[end], is_branch and end[0] == far_bus)
                for place, end in enumerate(element.ends)
                if end in self.node_of
            ]
            siemens = element.siemens.tolist()
            for place, node, is_far in live:
                for other_place, other, other_is_far in live:
                    cells[is_far, other_is_far].append((node, other, siemens[place][other_place]))

        def matrix(is_far: bool, other_is_far: bool) -> Any:
            entries = np.array(cells[is_far, other_is_far], dtype=complex).reshape(-1, 3)
            node, other = entries[:, :2].real.astype(np.int64).T
            kva = 1e3 * entries[:, 2] * self.base_kv[node] * self.base_kv[other]
            return csr_array((kva, (node, other)), shape=(count, count))

        self.near, self.across_up = matrix(False, False), matrix(False, True)
        self.across_down, self.far = matrix(True, False), matrix(True, True)
        self.impedance = self._invert_by_bus(self.far)

    def _invert_by_bus(self, matrix: Any) -> Any:
        phase = np.array([number - 1 for _, number in self._ends])
        entries = matrix.tocoo()
        blocks = np.tile(np.eye(3, dtype=complex), (len(self._bus_parent), 1, 1))
        cell = self.node_bus[entries.row], phase[entries.row], phase[entries.col]
        blocks[cell] = entries.data
        try:
            inverse = np.linalg.inv(blocks)
        except np.linalg.LinAlgError:
            bus = list(self._feeding)[int(np.argmin(np.abs(np.linalg.det(blocks))))]
            raise InputError(f'{self._circuit.name}: nothing ties bus "{bus}" to ground') from None
        node = np.full((len(blocks), 3), NONE)
        node[self.node_bus, phase] = np.arange(len(phase))
        rows, columns = np.broadcast_arrays(node[:, :, None], node[:, None, :])
        real = (rows != NONE) & (columns != NONE)
        return csr_array((inverse[real], (rows[real], columns[real])), shape=matrix.shape)

    def _grounded(self) -> Any:
        """A bus floats if its own branch barely ties it to ground, or it follows a floating parent."""
        ones, count = np.ones(len(self._ends)), len(self._bus_parent)
        common, between, passed = np.zeros(count), np.zeros(count), np.zeros(count)
        np.maximum.at(common, self.node_bus, np.abs(self.impedance @ ones))
        np.maximum.at(between, self.node_bus, np.abs(self.far.diagonal()))
        np.maximum.at(passed, self.node_bus, np.abs(self.impedance @ (self.across_down @ ones)))
        floats = common * between > UNGROUNDED_RATIO
        floats[0] = False
        for bus in range(1, count):
            floats[bus] |= floats[self._bus_parent[bus]] and passed[bus] > 0.5
        return ~floats

    def voltage_pu(self) -> Complexes:
        """Of the latest power flow, by node."""
        if not len(self._position):
            place = {name: number for number, name in enumerate(self._circuit.dss.Circuit.AllNodeNames())}
            self._position = np.array([place[f"{bus}.{number}"] for bus, number in self._ends])
        return self._circuit.volts()[self._position] / (1e3 * self.base_kv)

    def arriving_kva(self, voltage_pu: Complexes) -> Complexes:
        """By node, the power that reaches it from its parent, or from the source."""
        kva = -voltage_pu * np.conj(self.across_down @ voltage_pu + self.far @ voltage_pu)
        element = self._circuit.dss.CktElement
        self._circuit.dss.Vsources.First()
        for end, power in zip(self.active_ends(), complexes(element.Powers()), strict=True):
            if end in self.node_of:
                kva[self.node_of[end]] = -power
        return kva

    def ratings(self) -> list[tuple[str, int, float, bool]]:
        """For each phase of each branch: its name, its far node, its kVA and whether the model states it."""
        found, dss = [], self._circuit.dss
        for bus, elements in self._feeding.items():
            for element in elements:
                nodes = sorted({self.node_of[end] for end in element.ends if end[0] == bus and end[1]})
                if is_transformer := element.name.startswith("transformer."):
                    dss.Transformers.Name(element.name.split(".", 1)[1])
                    shared_kva = float(dss.Properties.Value("normhkva")) / max(len(nodes), 1)
                for node in nodes:
                    kva = shared_kva if is_transformer else element.amps * self.base_kv[node]
                    found.append((element.name, node, kva, is_transformer or element.amps != DEFAULT_AMPS))
        return found


def _some(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(f'"{name}"' for name in names[:MOST_NAMED]) + more
