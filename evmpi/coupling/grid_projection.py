"""Projection onto a grid's limits, step by step, by Hildreth's coordinate ascent on their multipliers.

Few of a large feeder's limits bind, so each step keeps a working set: a row joins when a check of the whole
feeder finds it broken, and leaves when it has no multiplier and is well clear.
"""

from importlib import import_module

import numpy as np

from evmpi.grid.rows import LimitRows
from evmpi.model.columns import Bools, Floats, Ints
from evmpi.station.compiled import compiled

MOST_JOINING = 60  # rows in one step, at one check
CLEAR = 0.05  # of a row's slack


class WorkingSet:
    """Inputs are inputs x steps outside, and steps x inputs inside, where the compiled code wants rows."""

    def __init__(self, rows: LimitRows) -> None:
        self._rows = rows
        steps = rows.low.shape[1]
        self.keys = np.zeros(0, dtype=np.int64)
        self.slopes = np.zeros((0, len(rows.flow.input_points)))  # keys x inputs
        self.slack = np.zeros((steps, 0))  # steps x keys, as are the next two
        self.multiplier = np.zeros((steps, 0))
        self.member = np.zeros((steps, 0), dtype=bool)

    def join(self, keys: Ints, steps: Ints) -> bool:
        """Whether any of these rows is new in its step."""
        if len(fresh := np.setdiff1d(keys, self.keys)):
            used = np.flatnonzero(self.member.any(axis=0) | np.isin(self.keys, keys))
            blank = np.zeros((len(self.slack), len(fresh)))
            self.keys = np.concatenate([self.keys[used], fresh])
            self.slopes = np.vstack([self.slopes[used], self._rows.slopes(fresh)])
            self.slack = np.hstack([self.slack[:, used], self._rows.slack(fresh).T]).copy()
            self.multiplier = np.hstack([self.multiplier[:, used], blank]).copy()
            self.member = np.hstack([self.member[:, used], blank > 0]).copy()
        cells = steps, self._places(keys)
        is_new = not self.member[cells].all()
        self.member[cells] = True
        return is_new

    def _places(self, keys: Ints) -> Ints:
        order = np.argsort(self.keys)
        return order[np.searchsorted(self.keys, keys, sorter=order)]

    def start_from(self, price: Floats) -> None:
        keys, steps, multiplier = self._rows.multipliers(price)
        self.join(keys, steps)
        self.multiplier[steps, self._places(keys)] = multiplier

    def watch(self, inputs: Floats) -> bool:
        """Check the whole feeder at these inputs, and renew the set. Whether any row joined."""
        self.member &= (self.multiplier > 0) | ((1 - CLEAR) * self.slack < inputs.T @ self.slopes.T)
        return self.join(*self._rows.broken(inputs, MOST_JOINING))

    def project(
        self,
        target: Floats,
        softness: Floats,
        room: Floats,
        sweeps: int,
        accuracy: float,
        box: tuple[Floats, Floats] | None = None,
    ) -> Floats:
        """Move towards the least sum((x - target)^2 / softness) with slopes @ x <= room, in the box."""
        least, most = box or (np.full(target.shape, -np.inf), np.full(target.shape, np.inf))
        moved = np.array(target.T, order="C")
        softness, least, most = (np.array(values.T, order="C") for values in (softness, least, most))
        _ascend(
            self.slopes, room, self.member, self.multiplier, moved, softness, least, most, sweeps, accuracy
        )
        return moved.T

    def price(self) -> Floats:
        """Outputs x steps."""
        return self._rows.directions(self.keys).T @ self.multiplier.T


def load_code() -> None:
    import_module("scipy.sparse.linalg")
    cells = np.ones((1, 1))
    _ascend(cells, cells, cells > 0, 0 * cells, cells.copy(), cells, cells, cells, 1, 0.0)


@compiled
def _ascend(
    slopes: Floats,
    room: Floats,
    member: Bools,
    multiplier: Floats,
    x: Floats,
    softness: Floats,
    least: Floats,
    most: Floats,
    sweeps: int,
    accuracy: float,
) -> None:
    """`x` goes in as the target. A step is done when no row is off by more than `accuracy`."""
    width = slopes.shape[1]
    free, live = np.empty(width), np.empty(width, dtype=np.int64)
    for t in range(len(x)):
        count = 0
        for column in range(width):
            free[column] = x[t, column]
            x[t, column] = min(max(free[column], least[t, column]), most[t, column])
            if softness[t, column] > 0.0 or x[t, column] != 0.0:
                live[count] = column
                count += 1
        members = np.nonzero(member[t])[0]
        rows = np.empty((len(members), count))
        for place in range(len(members)):
            for k in range(count):
                rows[place, k] = slopes[members[place], live[k]]
        own = np.empty((5, count))
        for k in range(count):
            own[0, k], own[1, k] = free[live[k]], softness[t, live[k]]
            own[2, k], own[3, k] = least[t, live[k]], most[t, live[k]]
        _ascend_step(rows, members, room[t], multiplier[t], own, sweeps, accuracy)
        for k in range(count):
            x[t, live[k]] = own[4, k]


@compiled
def _ascend_step(
    rows: Floats, members: Ints, room: Floats, multiplier: Floats, own: Floats, sweeps: int, accuracy: float
) -> None:
    free, softness, least, most, x = own[0], own[1], own[2], own[3], own[4]
    count, is_boxed = len(x), False
    curvature = np.zeros(len(members))
    for place in range(len(members)):
        for k in range(count):
            free[k] -= softness[k] * rows[place, k] * multiplier[members[place]]
            curvature[place] += softness[k] * rows[place, k] ** 2
    for k in range(count):
        x[k] = min(max(free[k], least[k]), most[k])
        is_boxed |= least[k] > -np.inf
    for _ in range(sweeps if count else 0):
        worst = 0.0
        for place in range(len(members)):
            row, key = rows[place], members[place]
            excess = np.dot(row, x) - room[key]
            if excess <= 0.0 and multiplier[key] == 0.0:
                continue
            bend = curvature[place]
            if is_boxed:  # what is pushed further out of the box does not move
                bend = 0.0
                for k in range(count):
                    if free[k] > least[k] if row[k] * excess > 0.0 else free[k] < most[k]:
                        bend += softness[k] * row[k] ** 2
            change = max(excess / bend, -multiplier[key]) if bend > 0.0 else -multiplier[key] * (excess < 0.0)
            multiplier[key] += change
            worst = max(worst, abs(change) * bend)
            for k in range(count):
                free[k] -= softness[k] * row[k] * change
                x[k] = min(max(free[k], least[k]), most[k])
        if worst <= accuracy:
            break
