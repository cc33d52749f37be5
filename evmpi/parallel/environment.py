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


def open_mpi_defaults(*, ulfm: bool, one_machine: bool) -> dict[str, str]:
    """Variables that serve evmpi better than Open MPI's own defaults."""
    defaults = {"OMPI_MCA_mpi_yield_when_idle": "1"}
    if ulfm:
        defaults["OMPI_MCA_async_mpi_finalize"] = "1"  # the usual finalize can wait for dead ranks
    if one_machine and not {"OMPI_MCA_pml", "OMPI_MCA_mtl"} & os.environ.keys():
        # Saves a second of searching for networks. "vader" is shared memory in both versions 4 and 5.
        defaults |= {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "vader,self"}
    return defaults


def tune_open_mpi() -> None:
    """Apply those defaults in a rank that the user's own mpirun started. Must precede MPI's start."""
    if size := _first_number(("OMPI_COMM_WORLD_SIZE",)):
        one_machine = size == _first_number(("OMPI_COMM_WORLD_LOCAL_SIZE",))
        for name, value in open_mpi_defaults(ulfm=ulfm_is_on(), one_machine=one_machine).items():
            os.environ.setdefault(name, value)


def require_one_job(world_size: int) -> None:
    tasks = tasks_started()
    if tasks and tasks > 1 and world_size == 1:
        raise InputError(
            f"{tasks} tasks were started, but MPI sees each as a separate job of one rank, so the launcher "
            "does not match the MPI library; use that library's mpirun, as --ranks does, or srun --mpi=pmix"
        )


def _first_number(names: tuple[str, ...]) -> int | None:
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None)
