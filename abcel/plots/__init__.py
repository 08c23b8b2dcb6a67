"""Plots, as displays in scikit-learn's manner. They need the extra ``plot``.

``from_estimator`` or ``from_result`` draws on the axes given as ``ax``, or on a new figure, and
returns the display. It holds the axes as ``axes_``, the first as ``ax_``, and ``figure_``.
"""

from abcel.plots.checks import CoverageDisplay, PredictiveDisplay
from abcel.plots.choice import ModelChoiceDisplay
from abcel.plots.conditions import ConditionsDisplay
from abcel.plots.forest import ForestDisplay
from abcel.plots.likelihood import LogPosteriorDisplay, ReplicatesDisplay
from abcel.plots.posterior import MarginalsDisplay, PairsDisplay, QQDisplay, TraceDisplay
from abcel.plots.series import SeriesDisplay
from abcel.plots.steps import StepDisplay
from abcel.plots.waves import AuditDisplay, WavesDisplay

__all__ = [
    "AuditDisplay",
    "ConditionsDisplay",
    "CoverageDisplay",
    "ForestDisplay",
    "LogPosteriorDisplay",
    "MarginalsDisplay",
    "ModelChoiceDisplay",
    "PairsDisplay",
    "PredictiveDisplay",
    "QQDisplay",
    "ReplicatesDisplay",
    "SeriesDisplay",
    "StepDisplay",
    "TraceDisplay",
    "WavesDisplay",
]
