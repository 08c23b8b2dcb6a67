"""The journal on disk: a NumPy ``.npz`` archive of its tables under a JSON header."""

import json
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from abcel.exceptions import StorageError
from abcel.files import FilePath, replacing

FORMAT = "abcel checkpoint"
FORMAT_VERSION = 1
_MIN_INTERVAL = 1.0  # seconds
_INTERVAL_PER_WRITE = 50  # so that writing takes at most a fiftieth of the run


class Checkpoint:
    """Reads the file at ``path`` if there is one, and writes it from then on."""

    def __init__(self, path: FilePath) -> None:
        self.path = Path(path).expanduser()
        self.header: dict[str, Any] = {}
        self.tables: dict[str, np.ndarray] = {}
        self.repeatable = False  # whether a stored row would come out the same again
        self._due = 0.0
        if self.path.exists():
            self._read()
        elif not self.path.parent.is_dir():
            raise StorageError(
                f"The checkpoint's folder {self.path.parent} does not exist. Create it."
            )

    def _read(self) -> None:
        try:
            with zipfile.ZipFile(self.path) as archive:
                self.header = json.loads(archive.read("header.json"))
                if self.header["format"] != FORMAT:
                    raise ValueError(f"its format is {self.header['format']!r}")
                if self.header["format_version"] <= FORMAT_VERSION:
                    for name in self.header["tables"]:
                        with archive.open(f"{name}.npy") as file:
                            self.tables[name] = np.lib.format.read_array(file)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise self.refusal(f"is damaged, or is not an abcel checkpoint ({error})") from error
        if self.header["format_version"] > FORMAT_VERSION:
            raise StorageError(
                f"{self.path} has checkpoint format {self.header['format_version']}, newer than "
                f"the {FORMAT_VERSION} that this release reads. Upgrade abcel."
            )

    def refusal(self, reason: str) -> StorageError:
        """Describe why the file cannot be resumed."""
        return StorageError(
            f"{self.path} {reason}. It was left as it is. Give this run another checkpoint path."
        )

    def claim(self, settings: dict[str, Any], numbers: dict[str, np.ndarray]) -> None:
        """Tie the file to a run, refusing one that was written for another.

        ``settings`` must be equal. ``numbers`` may differ by rounding, as between processors.
        """
        settings = json.loads(json.dumps(settings))
        if self.header:
            for name, value in settings.items():
                if (old := self.header["settings"].get(name)) != value:
                    raise self.refusal(f"is a checkpoint with {name}={old!r}, not {value!r}")
            for name, array in numbers.items():
                old = np.array(self.header["numbers"].get(name, []), float)
                if old.shape != array.shape or not np.allclose(old, array, 1e-9, 0, True):
                    raise self.refusal(f"is a checkpoint of a run with different {name}")
        self.header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "settings": settings,
            "numbers": {name: array.tolist() for name, array in numbers.items()},
        }
        try:
            self.write(self.tables)  # a path that cannot be written fails now, not hours in
        except OSError as error:
            raise StorageError(f"Cannot write the checkpoint {self.path}: {error}.") from error
        self._due = 0.0

    def is_due(self) -> bool:
        """Tell whether it is time to write again."""
        return time.monotonic() >= self._due

    def write(self, tables: dict[str, np.ndarray]) -> None:
        """Replace the file atomically."""
        began = time.monotonic()
        with replacing(self.path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr("header.json", json.dumps(self.header | {"tables": list(tables)}))
            for name, rows in tables.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                    np.lib.format.write_array(file, rows, allow_pickle=False)
        now = time.monotonic()
        self._due = now + max(_MIN_INTERVAL, _INTERVAL_PER_WRITE * (now - began))
