"""From parameter values to summaries: calling the simulator and checking what it returns."""

from abcel.simulation.experiment import Experiment
from abcel.simulation.pilot import prepare_experiment

__all__ = ["Experiment", "prepare_experiment"]
