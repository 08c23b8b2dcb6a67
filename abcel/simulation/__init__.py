"""From parameter values to summaries: calling the simulator and checking what it returns."""

from abcel.simulation.experiment import Experiment
from abcel.simulation.pilot import Problem, prepare_problem

__all__ = ["Experiment", "Problem", "prepare_problem"]
