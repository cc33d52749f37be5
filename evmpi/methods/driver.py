"""Drives any method to a result: on one process or many, through failures, to a proven gap or a limit."""

import math
import os
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from evmpi.methods.base import Certificate, Method, Round
from evmpi.methods.hooks import Hooks, Resumption
from evmpi.methods.registry import method_for
from evmpi.model.columns import NONE, Ints
from evmpi.model.result import History, Result, Status
from evmpi.model.scenario import Scenario
from evmpi.model.settings import Settings
from evmpi.model.warm import Guess, WarmState
from evmpi.parallel import gathering, placement
from evmpi.parallel.block import Block
from evmpi.parallel.cutting import cut_block, cut_guess
from evmpi.parallel.faults import Faults
from evmpi.parallel.recovery import Entry, Ledger, Shard, roll_call, state_for
from evmpi.parallel.saboteur import Saboteur
from evmpi.parallel.usage import Usage, memory_mb, statistics_of
from evmpi.parallel.world import World, world_of


def run(
    scenario: Scenario,
    settings: Settings,
    *,
    comm: Any = None,
    guess: Guess | None = None,
    faults: Faults | None = None,
    hooks: Hooks | None = None,
) -> Result:
    """Solve on the ranks of an mpi4py communicator, or with no MPI at all.

    Every rank passes the same arguments and gets the result.
    """
    faults = faults or Faults()
    with world_of(comm, cooperative=faults.cooperative) as world:
        solve = Solve(world, lambda: scenario, settings, guess, faults, hooks or Hooks())
        result = world.persist(solve.attempt)
    assert isinstance(result, Result)
    return result


class Solve:
    """One rank's side of a solve. `attempt` is the step for `World.persist`."""

    def __init__(
        self,
        world: World,
        fetch: Callable[[], Scenario],
        settings: Settings,
        start: Guess | Resumption | None,
        faults: Faults,
        hooks: Hooks,
    ) -> None:
        """`fetch` gives the whole scenario, which is not held while iterating."""
        self.world, self.fetch, self.settings, self.start, self.hooks = world, fetch, settings, start, hooks
        scenario = fetch()
        self.method_class = method_for(scenario, settings)
        self.began = time.perf_counter()  # moved on by the time that loading code takes
        self.earlier_s = 0.0

        own_placement = self.method_class.place(scenario, world.launched)
        self.has_own_placement = own_placement is not None
        host = placement.place(scenario, world.launched) if own_placement is None else own_placement.copy()
        self.ledger = Ledger(members=tuple(range(world.launched)), host=host)
        if isinstance(start, Resumption):
            host[~start.online] = NONE
            self.ledger.iteration = start.iteration
            self.ledger.history, self.ledger.failures = list(start.history), list(start.failures)
            self.earlier_s = start.history[-1].seconds if start.history else 0.0
        self.first_iteration = self.ledger.iteration
        past = start.iteration if isinstance(start, Resumption) else -1
        self.saboteur = Saboteur(faults, scenario, world, settings.seed, past)

        self.method: Method | None = None
        self.shard: Shard | None = None  # the last method's state, until the next method is built
        self.outcome: Result | Status | None = None
        self.is_retry = world.size < world.launched
        self.failures_told = len(self.ledger.failures)
        self.saved_at_s, self.failures_saved = 0.0, len(self.ledger.failures)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def book_restarts(self, count: int) -> None:
        """This solve replaces some that crashed or stalled, whose time still counts against the limit."""
        if not count:
            return
        self.ledger.book_restarts(count)
        self.began, self.saved_at_s, self.earlier_s = self.began - self.earlier_s, self.earlier_s, 0.0
        self.failures_told = len(self.ledger.failures)

    def attempt(self) -> Result | Status:
        """The result or, if that goes to `Hooks.deliver`, its status."""
        if self.is_retry:
            self.saboteur.die_if_due(self.ledger.iteration)
            if finished := self._earlier_outcome():
                return finished
            self._recover()
        self.is_retry = True
        while not (ending := self._iterate(self._build())):
            self._put_state_aside()
        return self._conclude(*ending)

    def _earlier_outcome(self) -> Result | Status | None:
        """A rank that dies once the result is complete costs nothing."""
        finished = self.world.allgather(self.outcome is not None)
        if any(finished):
            self.outcome = self.world.broadcast(self.outcome, finished.index(True))
        return self.outcome

    def _recover(self) -> None:
        self._put_state_aside()
        self.ledger, self.shard = roll_call(self.world, self.ledger, self.shard)
        if self.ledger.members != self.world.members:
            adopts = self.settings.on_failure == "adopt" or self.method_class.always_adopts
            self.ledger.lose_ranks(self.world.members, self._adopted_host if adopts else None)

    def _adopted_host(self) -> Ints:
        host, members = self.ledger.host, self.world.members
        if self.has_own_placement:
            return np.array(members)[placement.heirs(members, self.world.launched)[host]]
        return placement.adopt(self.fetch(), host, members)

    def _put_state_aside(self) -> None:
        if self.method:
            self.shard, self.method = _shard_of(self.method), None

    def _build(self) -> Method:
        if self.hooks.failure and self.world.rank == 0:
            for failure in self.ledger.failures[self.failures_told :]:
                self.hooks.failure(failure)
        self.failures_told = len(self.ledger.failures)
        block = cut_block(self.fetch(), self.ledger.host, self.world)
        if self.ledger.iteration == self.first_iteration:
            self._load_code(block)
        self.method = self.method_class(block, self.settings, self._start_for(block))
        self.shard = None
        return self.method

    def _load_code(self, block: Block) -> None:
        """The largest block of each machine goes first, so that the others find its compiled code cached."""
        world = self.world
        machine = os.uname().nodename
        sizes = world.allgather((machine, len(block.stations)))
        first = max((rank for rank, size in enumerate(sizes) if size[0] == machine), key=sizes.__getitem__)
        paused, traffic_s = time.perf_counter(), world.traffic.seconds
        for has_turn in (world.rank == first, world.rank != first):
            if has_turn:
                self.method_class.load_code(block, self.settings)
            world.barrier()
        self.began += time.perf_counter() - paused
        world.traffic.seconds = traffic_s

    def _start_for(self, block: Block) -> WarmState | Guess | None:
        if self.shard:
            return state_for(block.stations, block.sessions, [self.shard])
        if isinstance(self.start, Resumption):
            return state_for(block.stations, block.sessions, self.start.shards(block.stations))
        return self.start and cut_guess(self.start, block)

    def _iterate(self, method: Method) -> tuple[Status, Certificate | None] | None:
        """Why to stop, with the certificate if that is why. None when stations went offline."""
        ledger, settings = self.ledger, self.settings
        limit = method.max_iterations if settings.max_iterations is None else settings.max_iterations
        last = Round(iterations=0)
        while True:
            interrupted, out_of_time, checkpoint_due = self._poll()
            if self.saboteur.strike(ledger):
                return None
            if ending := self._convergence(last, method.block.scenario):
                return ending
            stops = (interrupted, out_of_time, ledger.iteration >= limit)
            if self.hooks.checkpoints and (checkpoint_due or any(stops)):
                self.hooks.checkpoints.save(self.world, ledger, _shard_of(method))
                self.saved_at_s, self.failures_saved = self.seconds, len(ledger.failures)
            if any(stops):
                return (Status.INTERRUPTED, Status.TIME_LIMIT, Status.ITERATION_LIMIT)[
                    stops.index(True)
                ], None
            most = min(limit - ledger.iteration, self.saboteur.rounds_left(ledger.iteration))
            last = method.advance(ledger.iteration, most)
            self._record(last)

    def _poll(self) -> list[bool]:
        """Clocks and signals differ between ranks, so what they call for is decided together."""
        seconds, checkpoints = self.seconds, self.hooks.checkpoints
        has_lost_ranks = any(failure.ranks for failure in self.ledger.failures[self.failures_saved :])
        calls = [
            self.hooks.interrupted(),
            self.settings.time_limit is not None and seconds >= self.settings.time_limit,
            checkpoints is not None
            and (has_lost_ranks or seconds - self.saved_at_s >= checkpoints.interval_s),
        ]
        if self.world.size == 1:
            return calls
        return [call > 0 for call in self.world.max(np.array(calls, dtype=np.float64)).tolist()]

    def _convergence(self, last: Round, scenario: Scenario) -> tuple[Status, Certificate | None] | None:
        certificate = last.certificate
        if self.settings.stop == "residual" and not math.isnan(last.primal_residual):
            if last.residuals_met:
                return Status.RESIDUALS_MET, None
        elif certificate and certificate.gap <= certificate.wanted_gap(scenario, self.settings.tolerance):
            return Status.SOLVED, certificate
        return (Status.GAP_OPEN, None) if last.exhausted else None

    def _record(self, last: Round) -> None:
        ledger, certificate = self.ledger, last.certificate
        ledger.iteration += last.iterations
        entry = Entry(
            ledger.iteration,
            self.earlier_s + self.seconds,
            last.primal_residual,
            last.dual_residual,
            certificate.cost if certificate else math.nan,
            certificate.lower_bound if certificate else math.nan,
        )
        ledger.history.append(entry)
        if self.hooks.progress and self.world.rank == 0:
            self.hooks.progress(entry)

    def _conclude(self, status: Status, certificate: Certificate | None) -> Result | Status:
        method, world, deliver = self.method, self.world, self.hooks.deliver
        assert method
        certificate = certificate or method.certify()
        if certificate.gap <= certificate.allowed_gap(self.settings.tolerance):
            status = Status.SOLVED
        answer = method.answer()
        usage = Usage(replace(world.traffic), *memory_mb())
        own = (gathering.pack(method.block, answer.schedule, answer.prices), usage)
        gathered = world.gather(own) if deliver else world.allgather(own)
        if gathered is None:
            return status
        scenario, ledger = self.fetch(), self.ledger
        parcels, usages = zip(*gathered, strict=True)
        schedule = gathering.whole_schedule(scenario, parcels)
        solve_seconds = self.earlier_s + self.seconds
        result = Result(
            scenario=scenario,
            settings=self.settings,
            status=status,
            schedule=schedule,
            online=ledger.online,
            cost=float(certificate.cost),
            lower_bound=float(certificate.lower_bound),
            iterations=int(ledger.iteration),
            solve_seconds=solve_seconds,
            prices=gathering.whole_prices(scenario, parcels),
            history=_history(ledger.history, certificate),
            failures=tuple(ledger.failures),
            statistics=statistics_of(usages, world.launched, ledger.iteration - self.first_iteration)
            | answer.statistics,
            notes=(*answer.notes, *self.saboteur.notes(ledger.iteration)),
        )
        if deliver:
            deliver(result)
        self.outcome = status if deliver else result
        return self.outcome


def _history(entries: list[Entry], last: Certificate) -> History:
    table = np.array(entries, dtype=np.float64).reshape(-1, len(Entry._fields))
    columns: dict[str, Any] = dict(zip(Entry._fields, table.T.copy(), strict=True))
    columns["cost"][-1:], columns["lower_bound"][-1:] = last.cost, last.lower_bound
    return History(**columns | {"iteration": columns["iteration"].astype(np.int64)})


def _shard_of(method: Method) -> Shard:
    return Shard(method.block.stations, method.block.sessions, method.state())
