"""Writing a file so that a failure leaves the old one whole."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

FilePath = str | os.PathLike[str]


def anchored(path: FilePath) -> Path:
    """Return the path as it is meant now, wherever the working directory goes later."""
    return Path(path).expanduser().absolute()


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` once it is fully on disk."""
    target = Path(path).expanduser().resolve()
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
