"""A rank's line to the launcher that watches it.

Messages are marked lines on standard output, which every mpirun carries home from every machine.
"""

import contextlib
import json
import os
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from evmpi.model.errors import InputError, SolveError

MARK = "\x1eevmpi "
PULSE_VARIABLE = "EVMPI_PULSE_SECONDS"  # set by the launcher alone
RESTARTS_VARIABLE = "EVMPI_RESTARTS"


def is_watched() -> bool:
    return PULSE_VARIABLE in os.environ


def restarts_so_far() -> int:
    return int(os.environ.get(RESTARTS_VARIABLE, "0"))


def tell(kind: str, **details: Any) -> None:
    """Send a message to the launcher, if there is one. A launcher that is gone is no reason to stop."""
    if is_watched():
        line = f"{MARK}{json.dumps({'kind': kind, **details})}\n".encode()
        with contextlib.suppress(OSError):
            while line:
                line = line[os.write(1, line) :]


def start_pulse(is_waiting: Callable[[], bool]) -> None:
    """Tell the launcher whenever this rank is found computing, so that a long compile or round is no stall.

    A frozen rank sends nothing, and soon the others only wait for it.
    """

    def beat(interval_s: float) -> None:
        while True:
            used_s = time.process_time() - time.thread_time()
            time.sleep(interval_s)
            if not is_waiting() and time.process_time() - time.thread_time() - used_s > interval_s / 200:
                tell("pulse")

    if is_watched():
        threading.Thread(target=beat, args=(float(os.environ[PULSE_VARIABLE]),), daemon=True).start()


def last_words(error: BaseException, *, is_crash: bool = False) -> int:
    """Report why this rank gives up, and return the exit status. Only a crash is worth a restart."""
    status = 2 if isinstance(error, InputError) else 1
    if isinstance(error, InputError | SolveError | OSError):
        text = "".join(f"evmpi: {problem}\n" for problem in str(error).splitlines())
    else:
        text = "".join(traceback.format_exception(error))
    if is_watched() and not is_crash:
        tell("end", status=status, error=text)
    else:
        print(text, end="", file=sys.stderr, flush=True)
    return status
