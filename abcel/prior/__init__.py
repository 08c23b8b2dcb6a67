"""Priors: from the user's named distributions to one density on real vectors."""

from abcel.prior.joint import Each, JointPrior
from abcel.prior.space import ParameterSpace, Prior

__all__ = ["Each", "JointPrior", "ParameterSpace", "Prior"]
