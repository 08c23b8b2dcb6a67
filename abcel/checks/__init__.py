"""Checks of a method on the user's own model, before and after a fit."""

from abcel.checks.coverage import check_coverage
from abcel.checks.likelihood import check_likelihood

__all__ = ["check_coverage", "check_likelihood"]
