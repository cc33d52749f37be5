"""Real ranks and real kills. On four ranks, rank r hosts stations 2r and 2r + 1."""

import numpy as np
import pytest
from support import run_evmpi

from evmpi.files.result import load_result
from evmpi.model.result import Failure

MOMENTS = {
    "inside a collective": (["1 die-soon round 8", "0 sleep round 8"], [1]),
    "between two sums of a round": (["0 die sum 41"], [0]),
    "while communicators are made": (["3 die split 1"], [3]),
    "during recovery": (["1 die round 8", "0 die shrink 1", "3 die roll-call 1"], [0, 1, 3]),
    "while the result is gathered": (["2 die gather 1"], [2]),
    "while it writes the result": (["0 die write 1"], [0]),
}


def stations_of(ranks, policy="drop"):
    return [2 * rank + k for rank in ranks for k in (0, 1)] if policy == "drop" else []


def lost_ranks(result):
    return sorted(rank for failure in result.failures for rank in failure.ranks)


@pytest.mark.parametrize("policy", ["drop", "adopt"])
@pytest.mark.parametrize("moment", MOMENTS)
def test_survivors_reach_the_optimum_when_a_rank_dies(moment, policy, sabotaged, assert_optimal, tmp_path):
    mishaps, victims = MOMENTS[moment]
    assert sabotaged(4, mishaps, "--on-failure", policy, stall_timeout_s=10)["status"] == 0
    result = load_result(tmp_path / "out.h5")
    assert lost_ranks(result) == victims
    assert_optimal(result, stations_of(victims, policy))


def test_an_exception_that_comes_with_a_death_is_put_down_to_it(sabotaged, assert_optimal, tmp_path):
    assert sabotaged(2, ["0 raise round 8", "1 die shrink 1"], "--on-failure", "adopt")["status"] == 0
    assert_optimal(load_result(tmp_path / "out.h5"))


def test_a_death_after_the_gather_costs_no_station(sabotaged, assert_optimal, tmp_path):
    assert sabotaged(2, ["1 die farewell 3"])["status"] == 0
    assert_optimal(load_result(tmp_path / "out.h5"))


@pytest.mark.parametrize("policy", ["drop", "adopt"])
def test_kills_down_to_one_survivor(policy, fleet_folder, assert_optimal, tmp_path):
    out = tmp_path / "out.h5"
    flags = ["--ranks", 4, "--on-failure", policy, "--kill", "0@5", "1@5", "--kill", "3@9"]
    said = run_evmpi("solve", fleet_folder, "--out", out, *flags)
    result = load_result(out)
    assert_optimal(result, stations_of([0, 1, 3], policy))
    first, second = (failure for failure in result.failures if failure.kind == "rank")
    assert first == Failure(iteration=5, kind="rank", ranks=(0, 1), stations=(0, 1, 2, 3))
    assert (second.iteration, second.ranks) == (9, (3,))
    assert np.array_equal(result.history.iteration, np.arange(1, result.iterations + 1))
    assert result.statistics["surviving_ranks"] == 1
    assert "iteration 5: lost ranks 0, 1" in said.stderr
    assert ("s7" in said.stdout) == (policy == "drop")


def test_a_rank_that_leaves_gives_the_same_numbers_as_one_that_is_killed(fleet_folder, mpirun, tmp_path):
    solve = ["-m", "evmpi", "solve", fleet_folder, "--kill", "0@6", "--offline", "s7@9", "--out"]
    assert mpirun(3, *solve, tmp_path / "killed.h5", ulfm=True).stdout.count("Wrote") == 1
    assert mpirun(3, *solve, tmp_path / "left.h5", "--cooperative").returncode == 0
    killed, left = load_result(tmp_path / "killed.h5"), load_result(tmp_path / "left.h5")
    assert [failure.kind for failure in killed.failures] == ["rank", "station"]
    assert (killed.failures, killed.iterations, killed.cost) == (left.failures, left.iterations, left.cost)
    assert np.array_equal(killed.schedule.power_kw, left.schedule.power_kw)


def test_random_rank_failures(fleet_folder, assert_optimal, tmp_path):
    flags = ["--failure-rate", 0.5, "--failure-unit", "rank", "--failure-window", 8, "--seed", 3]
    run_evmpi("solve", fleet_folder, "--out", tmp_path / "out.h5", "--ranks", 4, *flags)
    result = load_result(tmp_path / "out.h5")
    assert len(lost_ranks(result)) == 2
    assert_optimal(result, stations_of(lost_ranks(result)))


@pytest.mark.parametrize("ulfm", [True, False])
def test_an_exception_on_one_rank_ends_all(ulfm, fleet_folder, mpirun, programs, tmp_path):
    out = tmp_path / "out.h5"
    job = mpirun(
        2, programs / "mishaps.py", "1 raise round 3", "solve", fleet_folder, "--out", out, ulfm=ulfm
    )
    assert job.returncode == 1
    assert "a bug on one rank" in job.stderr
    assert not out.exists()
