"""Importing optional dependencies."""

import importlib
from types import ModuleType

from abcel.exceptions import MissingExtraError


def require(module: str, extra: str) -> ModuleType:
    """Import ``module``, or name the extra that installs it."""
    package = module.partition(".")[0]
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {package}, which comes with the extra abcel[{extra}]. In a clone of "
            f'abcel, run: pip install ".[{extra}]"'
        ) from error
    return importlib.import_module(module)
