"""The `osqp` station solver: the reference, for any fleet.

Stellato, Banjac, Goulart, Bemporad and Boyd, "OSQP: an operator splitting solver for quadratic programs".
It is set up once, and each round changes the linear cost and makes a fixed number of warm steps. With no
stopping test and no adaptive step the stations of a block do not affect each other, so they share one set-up.
"""

import signal

import numpy as np
import osqp
from scipy import sparse

from evmpi.model.columns import Floats
from evmpi.station.program_solver import ProgramSolver
from evmpi.station.sparse import picker, scaled

K = dict(steps=15, rho=1.0, box=1.0, energy=1.0, alpha=1.6, z=1.0)


class OsqpSolver(ProgramSolver):
    """OSQP sees the variables, then a copy of each profile that has a curvature, all in typical sizes.

    Each row is scaled so that its penalty is a typical multiplier over a typical value. That replaces OSQP's
    own scaling, and makes the iterates the same in any units of money and power.
    """

    def _prepare(self, price_per_kwh: Floats) -> None:
        stations, program, copies = self._stations, self._program, len(self._cells)
        copy_size = _largest_term(self._curved, stations.column_size)
        self._size = np.concatenate([stations.column_size, copy_size])
        self._money = float(
            np.mean(price_per_kwh[stations.column_station] * stations.column_worth * stations.column_size)
        )
        row_size = _largest_term(program.matrix, stations.column_size)
        is_kwh = stations.row_worth == 1.0
        penalty = np.concatenate(
            [
                price_per_kwh[stations.row_station]
                * stations.row_worth
                / row_size
                * np.where(is_kwh, K["energy"], 1),
                K["box"]
                * price_per_kwh[stations.column_station]
                * stations.column_worth
                / stations.column_size,
                K["z"] * self._curvature,
            ]
        )
        self._row_scale = np.sqrt(K["rho"] * penalty / self._money)
        rows = sparse.block_array(
            [
                [program.matrix, None],
                [sparse.eye_array(program.width), None],
                [self._curved, -sparse.eye_array(copies)],
            ],
            format="csr",
        )
        curvature = np.concatenate([program.curvature, self._curvature]) * self._size**2 / self._money
        self._steps = 0
        self._osqp = osqp.OSQP(algebra="builtin")
        self._osqp.setup(
            sparse.csc_matrix(sparse.diags_array(curvature)),
            np.zeros(len(self._size)),
            sparse.csc_matrix(
                scaled(self._row_scale, rows)
                @ picker(np.arange(len(self._size)), len(self._size), self._size)
            ),
            self._row_scale * np.concatenate([program.row_lower, program.lower, np.zeros(copies)]),
            self._row_scale * np.concatenate([program.row_upper, program.upper, np.zeros(copies)]),
            verbose=False,
            scaling=0,
            rho=1.0,
            alpha=K["alpha"],
            adaptive_rho=0,
            check_termination=0,
            eps_prim_inf=1e-30,  # the program is feasible and bounded
            eps_dual_inf=1e-30,
        )

    def _step(self, cost: Floats, effort: float) -> None:
        program, width = self._program, self._program.width
        if (steps := max(round(K["steps"] * effort), 1)) != self._steps:
            self._steps = steps
            self._osqp.update_settings(max_iter=steps)
        if self._is_moved:
            self._warm_start(cost)
        self._osqp.update(q=np.append(cost, np.zeros(len(self._cells))) * self._size / self._money)
        found = self._osqp.solve(raise_error=False)
        if found.info.status_val == osqp.SolverStatus.OSQP_SIGINT:
            # OSQP takes Ctrl-C for itself while it runs. The last point stands, and the signal is passed on.
            signal.raise_signal(signal.SIGINT)
            return
        self._x = found.x[:width] * self._size[:width]
        self._multipliers = found.y[: program.height] * self._row_scale[: program.height] * self._money

    def _warm_start(self, cost: Floats) -> None:
        """The multipliers of boxes and copies follow from the rest."""
        program, x = self._program, self._x
        copies = self._curved @ x
        on_copies = self._curvature * copies
        pull = -(cost + program.curvature * x + self._multipliers @ program.matrix + on_copies @ self._curved)
        distance = np.where(pull > 0, program.upper - x, x - program.lower)
        on_boxes = np.where(distance < 0.01 * self._size[: program.width], pull, 0.0)
        self._osqp.warm_start(
            x=np.concatenate([x, copies]) / self._size,
            y=np.concatenate([self._multipliers, on_boxes, on_copies]) / self._row_scale / self._money,
        )


def _largest_term(matrix: sparse.csr_array, size: Floats) -> Floats:
    terms = np.zeros(matrix.shape[0])
    row = np.repeat(np.arange(len(terms)), np.diff(matrix.indptr))
    np.maximum.at(terms, row, np.abs(matrix.data) * size[matrix.indices])
    return np.where(terms > 0, terms, 1.0)
