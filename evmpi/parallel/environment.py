"""What the environment tells about the MPI job that this process is part of. Never initialises MPI."""

import os

from evmpi.model.errors import InputError

# Set for their tasks by Open MPI, by Hydra (MPICH, Intel MPI) and MVAPICH, and by Slurm's srun.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = (
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMIX_RANK",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
    "SLURM_PROCID",
)


def tasks_started() -> int | None:
    """How many copies of this command a launcher says that it started."""
    return _first_number(_SIZE_VARIABLES)


def task_number() -> int:
    return _first_number(_RANK_VARIABLES) or 0


def is_under_launcher() -> bool:
    """A lone task of srun, such as an interactive shell, does not count."""
    if any(name in os.environ for name in _RANK_VARIABLES if name != "SLURM_PROCID"):
        return "OMPI_COMM_WORLD_SIZE" in os.environ or tasks_started() != 1
    return (tasks_started() or 1) > 1


def ulfm_is_on() -> bool:
    """Calling ULFM would not tell: `Shrink` succeeds even when it is off."""
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "").lower() in ("1", "true", "yes")  # noqa: SIM112


def require_one_job(world_size: int) -> None:
    tasks = tasks_started()
    if tasks and tasks > 1 and world_size == 1:
        raise InputError(
            f"{tasks} tasks were started, but MPI sees each as a separate job of one rank, so the launcher "
            "does not match the MPI library; use that library's mpirun, as --ranks does, or srun --mpi=pmix"
        )


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)
