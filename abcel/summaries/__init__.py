"""Transformers that reduce each data set to a few summaries. A row of ``X`` is one data set."""

from abcel.summaries.exceedances import Exceedances
from abcel.summaries.graphs import GraphCounts
from abcel.summaries.learned import LearnedSummaries
from abcel.summaries.length import Length
from abcel.summaries.moments import Moments
from abcel.summaries.periodogram import Periodogram
from abcel.summaries.pipeline import SummaryPipeline
from abcel.summaries.quantiles import Extremes, Quantiles
from abcel.summaries.series import Autocovariances, Concordance, Differences

__all__ = [
    "Autocovariances",
    "Concordance",
    "Differences",
    "Exceedances",
    "Extremes",
    "GraphCounts",
    "LearnedSummaries",
    "Length",
    "Moments",
    "Periodogram",
    "Quantiles",
    "SummaryPipeline",
]
