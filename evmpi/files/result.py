"""A result as one HDF5 file, which also holds its scenario and settings."""

from pathlib import Path

import h5py

from evmpi.files.atomic import atomic_path
from evmpi.files.storage import DamagedError, restore, store
from evmpi.model.errors import InputError
from evmpi.model.result import Result

FORMAT = 1

# Where outside scripts look. Each is stored there alone, so what they read is what `evmpi check` audits.
_PLACES = {
    "settings/method": "method",
    "scenario/sessions/id": "sessions/id",
    "schedule/power_kw": "sessions/power_kw",
    "schedule/reserve_kw": "sessions/reserve_kw",
    "schedule/recovery_kw": "sessions/recovery_kw",
    "schedule/shortfall_kwh": "sessions/shortfall_kwh",
    "scenario/stations/id": "stations/id",
    "online": "stations/online",
}


def save_result(result: Result, path: str | Path) -> None:
    with atomic_path(path) as temporary, h5py.File(temporary, "w", locking=False) as file:
        file.attrs["format"] = FORMAT
        store(file, "", result, _PLACES)


def load_result(path: str | Path) -> Result:
    if not Path(path).is_file():
        raise InputError(f"{path}: {'is not a result file' if Path(path).exists() else 'no such file'}")
    try:
        with h5py.File(path, "r", locking=False) as file:
            result: Result = restore(file, "", Result, _PLACES)
    except (OSError, DamagedError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
    return result
