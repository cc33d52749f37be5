"""Starts an MPI job, watches it, and starts it again when MPI itself fails.

mpirun's exit status says nothing: under ULFM it is 0 even when every rank was killed. A job has succeeded
only when one of its ranks has sent an "end" message, which it does once the result is in place.
"""

import os
import sys
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from evmpi.model.errors import SolveError
from evmpi.parallel.job import Job, Message
from evmpi.parallel.mpirun import find_mpirun, require_memory_for, scratch_space
from evmpi.parallel.signals import StopRequest
from evmpi.parallel.watch import PULSE_VARIABLE, RESTARTS_VARIABLE, RUN_VARIABLE

START_UP_ALLOWANCE_S = 5.0  # on top of the stall timeout, until all ranks have joined
FAREWELL_S = 1.0  # for the ranks to finalize after the end
LOOK_EVERY_S = 0.05
PULSES_PER_TIMEOUT = 5
OUTPUT_LINES_KEPT = 20


@dataclass(frozen=True, kw_only=True)
class Launch:
    ranks: int
    stall_timeout_s: float = 60.0
    max_restarts: int = 3
    ulfm: bool = True  # if the library has it


def launch(
    program: Sequence[str], plan: Launch, show: Callable[[Message], None], stop: StopRequest
) -> Message:
    """Run Python with these arguments on every rank, and return the job's "end" message.

    Messages of other kinds go to `show`. A restarted program finds its own checkpoint, by `watch.run_id`.
    """
    return _Launcher(program, plan, show, stop).run()


class _Launcher:
    def __init__(
        self, program: Sequence[str], plan: Launch, show: Callable[[Message], None], stop: StopRequest
    ) -> None:
        self.plan, self.show, self.stop = plan, show, stop
        require_memory_for(plan.ranks)
        mpirun = find_mpirun()
        ulfm = plan.ulfm and mpirun.has_ulfm
        # Without -P, a file such as numpy.py in the user's folder would be imported.
        self.command = [*mpirun.command(plan.ranks, ulfm=ulfm), sys.executable, "-P", *program]
        self.environment = mpirun.environment(ulfm=ulfm)
        if Path(sys.path[0]) == Path(__file__).parents[2]:  # run from a checkout, which -P would hide
            inherited = self.environment.get("PYTHONPATH")
            self.environment["PYTHONPATH"] = os.pathsep.join(filter(None, [sys.path[0], inherited]))
        self.environment[PULSE_VARIABLE] = str(plan.stall_timeout_s / PULSES_PER_TIMEOUT)
        self.environment[RUN_VARIABLE] = os.urandom(8).hex()
        self.output: deque[str] = deque(maxlen=OUTPUT_LINES_KEPT)

    def run(self) -> Message:
        most = self.plan.max_restarts
        for restarts in range(most + 1):
            self.output.clear()
            with scratch_space() as scratch:
                environment = scratch | self.environment | {RESTARTS_VARIABLE: str(restarts)}
                with Job(self.command, environment) as job:
                    ending = self._watch(job)
            if not isinstance(ending, str):
                return ending
            if restarts < most:
                self.show({"kind": "note", "text": f"{ending}; restart {restarts + 1} of at most {most}"})
        said = "".join(f"\n  {line}" for line in self.output)
        raise SolveError(f"{ending}, and no restart is left; `evmpi doctor` tests the MPI set-up{said}")

    def _watch(self, job: Job) -> Message | str:
        """The "end" message, or what went wrong."""
        is_ready = is_asked_to_stop = False
        quiet_s, looked = -START_UP_ALLOWANCE_S, time.monotonic()
        while not job.is_over:
            for message in job.messages(LOOK_EVERY_S):
                if message["kind"] == "end":
                    _wait_for_exit(job)
                    return message
                self.show(message)
                is_ready |= message["kind"] == "ready"
                if message["kind"] == "output":
                    self.output.append(message["text"])
                else:
                    quiet_s = 0.0 if is_ready else -START_UP_ALLOWANCE_S
            if self.stop.is_made and is_ready and not is_asked_to_stop:
                job.ask_ranks_to_stop()  # any sooner, and it could kill a rank that has no handler yet
                is_asked_to_stop = True
            # Time that this process spent suspended, along with the job, is not the job's fault.
            now = time.monotonic()
            quiet_s, looked = quiet_s + min(now - looked, 4 * LOOK_EVERY_S), now
            if quiet_s > self.plan.stall_timeout_s:
                return f"the MPI job made no progress for {self.plan.stall_timeout_s:g} s"
        return f"the MPI job ended without a result (mpirun's status was {job.process.returncode})"


def _wait_for_exit(job: Job) -> None:
    deadline = time.monotonic() + FAREWELL_S
    while not job.is_over and time.monotonic() < deadline:
        for _ in job.messages(LOOK_EVERY_S):
            pass
