"""Reducing many values to the few that tell of the parameters within the present region.

Any reduction gives a valid posterior, since the emulator is fitted to what comes out. A poor one
only loses information. ``features`` makes candidates, and ``projection`` combines them. With
many parameters or few simulations, ``plane`` may take their place, or for counts ``natural``.
"""

from abcel.recycling.reduction.features import Layout, in_words
from abcel.recycling.reduction.projection import Reduction

__all__ = ["Layout", "Reduction", "in_words"]
