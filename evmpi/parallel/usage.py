"""What a solve takes in memory and messages."""

import contextlib
import ctypes
import resource
import sys
from collections.abc import Sequence
from dataclasses import dataclass

from evmpi.parallel.world import Traffic

BYTES_PER_MB = 1e6


@dataclass(frozen=True)
class Usage:
    """One rank's figures, taken when it stops iterating."""

    traffic: Traffic
    resident_mb: float
    peak_mb: float


def memory_mb() -> tuple[float, float]:
    """This process's resident memory now and at its peak. Only Linux tells the two apart."""
    try:
        with open("/proc/self/status", "rb") as status:
            text = status.read()
        now, peak = (int(text.partition(key)[2].split(None, 1)[0]) for key in (b"VmRSS:", b"VmHWM:"))
        return now * 1024 / BYTES_PER_MB, peak * 1024 / BYTES_PER_MB
    except (OSError, IndexError):
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return peak / BYTES_PER_MB, peak / BYTES_PER_MB


def return_free_memory() -> None:
    """glibc keeps what a process has freed, such as all that it took to read a large scenario."""
    with contextlib.suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def statistics_of(usages: Sequence[Usage], launched: int, iterations: int) -> dict[str, float]:
    """Messages and bytes are totals over the surviving ranks, seconds their mean, memory their largest."""
    messages = sum(usage.traffic.messages for usage in usages)
    sent = sum(usage.traffic.bytes for usage in usages)
    return {
        "ranks": launched,
        "surviving_ranks": len(usages),
        "communication_seconds": sum(usage.traffic.seconds for usage in usages) / len(usages),
        "messages": messages,
        "bytes": sent,
        "messages_per_round": messages / max(iterations, 1),
        "bytes_per_round": sent / max(iterations, 1),
        "iterating_memory_mb": max(usage.resident_mb for usage in usages),
        "peak_memory_mb": max(memory_mb()[1], *(usage.peak_mb for usage in usages)),
    }
