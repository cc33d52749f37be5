"""The speed and memory targets on distribution grids, each beside its measured figure.

    python scripts/benchmark_grid.py [--data DIR] [--only papers|european|8500]

DIR holds the IEEE test feeders, in folders feeder-ieee13, feeder-ieee123, feeder-european-lv and
feeder-ieee8500. Times run from the scenario in memory to a schedule that the AC power flow has passed.
admm uses the kernel, which it would not choose for the few stations a rank of the papers' studies.
Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmark_runs import Run, run_evmpi

from evmpi.files.scenario import save_scenario
from evmpi.studies.grid_case import grid_case
from evmpi.studies.grid_papers import MASTERS, zhang_13, zhang_123

Row = tuple[str, str, str, bool]  # what, target, measured, met
PAPER_GAP = 1e-5  # the paper matches its central solver to the cent


def told(run: Run) -> str:
    assert run.result and run.result.scenario.grid
    tightened = run.result.scenario.grid.margins.rounds
    return f"{run.seconds:.2f} s, {run.result.iterations} iterations, {tightened} rounds of tightening"


def papers(data: Path, folder: Path) -> Iterator[Row]:
    for what, scenario, target_s in (
        ("13 buses", zhang_13(data / MASTERS["13"]), 4.8),
        ("13 buses, limit binding", zhang_13(data / MASTERS["13"], stressed=True), 12),
        ("123 buses", zhang_123(data / MASTERS["123"]), 26),
    ):
        save_scenario(scenario, folder)
        central = run_evmpi(folder, folder / "r.h5", "--method", "central", "--tolerance", PAPER_GAP)
        for method in ("grid-admm", "admm"):
            options = "--method", method, "--tolerance", PAPER_GAP, "--ranks", 2, "--station-solver", "kernel"
            run = run_evmpi(folder, folder / "r.h5", *options)
            ratio = f"Clarabel takes {central.seconds / run.seconds:.1f} times as long"
            yield (
                f"{method}, {what}, 2 ranks",
                f"{target_s} s",
                f"{told(run)}; {ratio}",
                run.seconds <= target_s,
            )
            off = abs(run.cost / central.cost - 1)
            yield "  its cost against central", "1e-3", f"{off:.1e}", off <= 1e-3


def large(master: Path, vehicles: int, target_s: float, folder: Path) -> Iterator[Row]:
    scenario = grid_case(feeder=master, vehicles=vehicles, seed=1)
    assert scenario.grid
    save_scenario(scenario, folder)
    run = run_evmpi(folder, folder / "r.h5")
    what = f"admm, {len(scenario.grid.buses):,} buses, {vehicles:,} vehicles"
    measured = f"{told(run)}; {run.process_seconds:.0f} s with files"
    yield what, f"{target_s} s", measured, run.process_seconds <= target_s
    yield "  its memory", "8 GB", f"{run.memory_mb / 1000:.2f} GB", run.memory_mb <= 8000


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--data", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "data")
    parser.add_argument("--only", choices=("papers", "european", "8500"))
    arguments = parser.parse_args()
    data, all_met = arguments.data, True
    with tempfile.TemporaryDirectory() as scratch:
        cases = {
            "papers": papers(data, Path(scratch)),
            "european": large(data / MASTERS["european"], 110, 60, Path(scratch)),
            "8500": large(data / MASTERS["8500"], 2000, 600, Path(scratch)),
        }
        for name, rows in cases.items():
            for what, target, measured, met in rows if arguments.only in (None, name) else ():
                print(f"{what:<46} target {target:<7} {measured}{'' if met else '  MISSED'}", flush=True)
                all_met &= met
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
