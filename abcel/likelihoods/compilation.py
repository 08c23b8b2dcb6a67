"""How the kernels are compiled and cached."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from abcel.compiling import Function, compiled

Array = NDArray[np.float64]

# Reordering sums lets loops vectorise. Infinities and NaN keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    # A kernel that is not inlined exists in several copies, each with its own order of sums. A
    # process that compiled it would then round differently from one that loaded it from the cache.
    "forceinline": True,
}
_SOURCE_CHECKSUM = zlib.crc32(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("[a-z]*.py")))
)


def kernel(function: Function) -> Function:
    """Compile a function on first use, and cache it on disk if any directory is writable."""
    # Numba notices changes only in a function's own file, but kernels call across files.
    # The cache is filed under the qualified name, so a checksum there keeps it current.
    function.__qualname__ += f"_{_SOURCE_CHECKSUM:08x}"
    return compiled(**_OPTIONS)(function)
