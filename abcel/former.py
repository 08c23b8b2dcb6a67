"""The former names of internal modules, which stored pickles still use.

A pickle names the module of every class and function in it. To move one, add its module here.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MACHINERY = ("base", "batch", "foreign", "functions", "observations", "reducer", "steps")

# Each former module, and the module that holds its contents now.
MOVED = {
    **{f"abcel.summaries.{name}": f"abcel.summaries.machinery.{name}" for name in _MACHINERY},
    "abcel.recycling.region": "abcel.montecarlo.region",
    "abcel.samplers.mixture": "abcel.montecarlo.mixture",
    "abcel.samplers.target": "abcel.montecarlo.draws",
    "abcel.summaries.alignment": "abcel.data.alignment",
    "abcel.summaries.arrays": "abcel.data.arrays",
    "abcel.summaries.labels": "abcel.data.labels",
    "abcel.summaries.table": "abcel.summaries.machinery.batch",
}


class _Importer:
    """Imports a former module as one that forwards to its successor."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        successor = vars(import_module(MOVED[module.__name__]))
        vars(module).update({k: v for k, v in successor.items() if not k.startswith("__")})


def install() -> None:
    """Let the former names be imported."""
    sys.meta_path.append(_Importer())
