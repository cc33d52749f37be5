"""From an OpenDSS model to the Grid of a scenario."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from evmpi.grid.engine import Circuit, Shape, open_circuit
from evmpi.grid.idle import idle_dispatch
from evmpi.grid.linearise import equations, flow_sums, load_legs, outputs
from evmpi.grid.network import Network
from evmpi.model.audit_grid import breaches
from evmpi.model.columns import NONE, Floats, Ints, Texts
from evmpi.model.grid import MAX_PU, MIN_PU, Complexes, Flows, Generators, Grid, Held, Loads, Margins, Nodes
from evmpi.model.grid_flow import GridLimits, GridState, points_of
from evmpi.model.scenario import SECONDS_PER_HOUR, Horizon


@contextmanager
def open_feeder(model: Path | str, control_load: float = 1.0) -> Iterator["Feeder"]:
    """Read a master file, or the text of a script."""
    with open_circuit(model, control_load) as circuit:
        yield Feeder(circuit)


class Feeder:
    """A radial circuit in OpenDSS, with its regulators and capacitors fixed."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.network = Network(circuit)
        self.buses = self.network.buses

    def connect(self, points: Ints) -> None:
        self.circuit.connect(self.buses, self.network.base_kv, points)

    def shaped_kva(self, horizon: Horizon) -> Complexes:
        """Loads x steps: the mean under a yearly shape, or else a daily one, on the local clock."""
        zone, circuit = ZoneInfo(horizon.timezone), self.circuit
        starts = [(horizon.start + timedelta(seconds=edge)).astimezone(zone) for edge in horizon.edges_s[:-1]]
        new_year = starts[0].replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
        start_hours = np.array([(start - new_year).total_seconds() for start in starts]) / SECONDS_PER_HOUR
        shapes = circuit.shapes()
        means = {name: _means(shape, start_hours, horizon.step_hours) for name, shape in shapes.items()}
        kva = np.repeat(circuit.rated_kva[:, None], len(horizon), axis=1)
        for row, name in enumerate(circuit.load_shapes):
            if name in shapes:
                rated, (active, reactive) = circuit.rated_kva[row], means[name]
                if not shapes[name].actual:
                    kva[row] = rated.real * active + 1j * rated.imag * reactive
                elif shapes[name].reactive is None:
                    kva[row] = active * (rated / rated.real if rated.real else 1.0)
                else:
                    kva[row] = active + 1j * reactive
        return kva

    def rated_flows(self, ratings: str, line_kva: Mapping[str, float]) -> tuple[Texts, Ints, Floats]:
        """The name, far node and limit of each flow but the substation's."""
        rows = []
        for element, node, kva, stated in self.network.ratings():
            limit = line_kva.get(
                element, kva if ratings == "all" or (ratings == "stated" and stated) else np.inf
            )
            if 0 < limit < np.inf:
                rows.append((f"{element}.{self.network.node_names[node][-1]}", node, limit))
        names, nodes, limits = zip(*rows, strict=True) if rows else ((), (), ())
        return np.array(names, dtype=np.str_), np.array(nodes, dtype=np.int64), np.array(limits, dtype=float)

    def grid(
        self,
        horizon: Horizon,
        *,
        min_pu: float | Floats = MIN_PU,
        max_pu: float | Floats = MAX_PU,
        load_scale: float | Floats = 1.0,
        substation_kva: float = np.inf,
        ratings: str = "stated",
        line_kva: Mapping[str, float] | None = None,
        generators: Generators | None = None,
    ) -> Grid:
        """Run the AC flow with no vehicles in every step, and take its slopes at the mean load.

        Voltage limits are numbers or by bus. `load_scale` is a number, by step, or loads x steps.
        """
        network, steps = self.network, len(horizon)
        generators = no_generators(steps) if generators is None else generators
        scale = np.broadcast_to(load_scale, (len(self.circuit.load_names), steps)).astype(float)
        load_kva = self.shaped_kva(horizon) * scale
        names, flow_node, max_kva = self.rated_flows(ratings, line_kva or {})
        flow_node = np.concatenate([[NONE], flow_node])
        self.connect(points_of(self.buses, generators.bus, generators.phases))

        def at(idle_kw: Floats, idle_kvar: Floats) -> Grid:
            draw_kva = -(idle_kw + 1j * idle_kvar)
            base = self.states(flow_node, load_kva, draw_kva, what="with no vehicles")
            self.circuit.solve(load_kva.mean(axis=1), draw_kva.mean(axis=1), when="at the mean load")
            reference_pu = network.voltage_pu()
            arriving_kva = network.arriving_kva(reference_pu)
            return Grid(
                script=self.circuit.script(),
                control_load=self.circuit.control_load,
                buses=self.buses,
                nodes=Nodes(
                    id=network.node_names,
                    bus=network.node_bus,
                    base_kv=network.base_kv,
                    min_pu=np.broadcast_to(min_pu, len(self.buses))[network.node_bus].astype(float),
                    max_pu=np.broadcast_to(max_pu, len(self.buses))[network.node_bus].astype(float),
                    base_pu=base.voltage_pu,
                    reference_pu=reference_pu,
                ),
                flows=Flows(
                    id=np.concatenate([["substation"], names]),
                    node=flow_node,
                    max_kva=np.concatenate([[substation_kva], max_kva]),
                    base_kva=base.flow_kva,
                ),
                loads=Loads(id=self.circuit.load_names, kw=load_kva.real, kvar=load_kva.imag, scale=scale),
                generators=replace(generators, idle_kw=idle_kw, idle_kvar=idle_kvar),
                equations=equations(network, reference_pu, load_legs(self.circuit, network, reference_pu)),
                outputs=outputs(network, reference_pu, arriving_kva, flow_node),
                held=Held(bus=np.zeros(0, np.str_), phases=np.zeros(0, np.str_), kw=np.zeros(0)),
                margins=Margins.none(len(reference_pu), len(flow_node), steps),
            )

        grid = at(
            np.clip(0.0, generators.min_kw, generators.max_kw),
            np.clip(0.0, generators.min_kvar, generators.max_kvar),
        )
        for _ in range(3):  # a second and third look correct the linear model's error
            if (dispatch := idle_dispatch(grid)) is None:
                break
            grid = at(*dispatch)
        return grid

    def states(self, flow_node: Ints, load_kva: Complexes, draw_kva: Complexes, *, what: str) -> GridState:
        """The AC flow in each step."""
        voltage_pu, arriving_kva = [], []
        for step in range(load_kva.shape[1]):
            self.circuit.solve(load_kva[:, step], draw_kva[:, step], when=f"in step {step} {what}")
            voltage_pu.append(self.network.voltage_pu())
            arriving_kva.append(self.network.arriving_kva(voltage_pu[-1]))
        flow_kva = flow_sums(self.network, flow_node) @ np.array(arriving_kva).T
        return GridState(np.abs(np.array(voltage_pu).T).copy(), flow_kva)


def no_generators(steps: int) -> Generators:
    names, by_step = np.zeros(0, np.str_), np.zeros((0, steps))
    series = ("min_kw", "max_kw", "min_kvar", "max_kvar", "price", "idle_kw", "idle_kvar")
    return Generators(id=names, bus=names, phases=names, weight=np.zeros(0), **dict.fromkeys(series, by_step))


def breaches_without_vehicles(grid: Grid) -> list[str]:
    nodes = grid.nodes
    stated = GridLimits(nodes.min_pu[:, None], nodes.max_pu[:, None], grid.flows.max_kva[:, None])
    found = breaches(grid, GridState(nodes.base_pu, grid.flows.base_kva), stated, 1e-5)
    return [f"with no vehicles, {sentence}; charging will not make it worse" for sentence in found]


def _means(shape: Shape, start_hours: Floats, step_hours: Floats) -> tuple[Floats, Floats]:
    edges = np.concatenate([[0.0], shape.hours])

    def mean(values: Floats) -> Floats:
        running = np.concatenate([[0.0], np.cumsum(values * np.diff(edges))])
        turns, hour = np.divmod([start_hours, start_hours + step_hours], edges[-1])
        return np.diff(turns * running[-1] + np.interp(hour, edges, running), axis=0)[0] / step_hours

    return mean(shape.active), mean(shape.active if shape.reactive is None else shape.reactive)
