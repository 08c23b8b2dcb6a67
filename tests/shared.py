"""Material beside a checkout that may not be shipped with it: real data, and the benchmark."""

import importlib.util
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "shared"
ABSENT = "it needs the folder shared/ beside the checkout"


def path(name):
    """Return a file of that folder, or stop with the reason."""
    if not (FOLDER / name).exists():
        raise SystemExit(f"Skipped: {ABSENT}, with {name}.")
    return FOLDER / name


def module(name):
    """Import a file of that folder."""
    stem = Path(name).stem
    if stem not in sys.modules:
        spec = importlib.util.spec_from_file_location(stem, path(name))
        sys.modules[stem] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[stem])
    return sys.modules[stem]
