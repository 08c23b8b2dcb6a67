"""Material beside a checkout that may not be shipped with it: real data, and the benchmark."""

import importlib.util
import sys
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "shared"
ABSENT = "it needs the folder shared/ beside the checkout"


def module(path):
    """Import a file of that folder, or stop with the reason."""
    name = Path(path).stem
    if name not in sys.modules:
        if not (FOLDER / path).exists():
            raise SystemExit(f"Skipped: {ABSENT}, with {path}.")
        spec = importlib.util.spec_from_file_location(name, FOLDER / path)
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]
