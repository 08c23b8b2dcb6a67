"""The learner that a fit's ``likelihood`` and data call for."""

from abcel.data.observed import one_labelled
from abcel.exceptions import InputError
from abcel.recycling.contest import Contest
from abcel.recycling.learning import Learner
from abcel.recycling.preparation import Prepared
from abcel.recycling.steps.arrangement import arrange, arrange_list
from abcel.recycling.steps.learner import StepLearner
from abcel.recycling.summaries import SummaryLearner

LIKELIHOODS = ("auto", "steps", "mixture", "empirical")


def learner_for(prepared: Prepared, likelihood: str, empirical: bool = True) -> Learner:
    """Return the one named; for "auto", a contest wherever both can take the data.

    Without ``empirical``, "auto" never takes the empirical likelihood.
    """
    problem, shape = prepared.problem, prepared.shape
    space, each = problem.experiment.space, problem.experiment.each
    summaries = SummaryLearner(space, each, shape, likelihood if empirical else "mixture")
    if (lists := problem.experiment.lists) is not None:
        if likelihood not in ("auto", "steps"):
            raise InputError(
                f"The simulator's data vary in length, so likelihood={likelihood!r} needs "
                'summaries. Give some, or use likelihood="auto", which takes the whole list.'
            )
        return StepLearner(space, each, arrange_list(lists), summaries)
    if likelihood not in ("auto", "steps"):
        return summaries
    arrangement, first = None, problem.observed.datasets[0]
    if shape is not None:
        text = problem.experiment.text
        labelled = one_labelled(problem.observed.labelled, problem.observed.independent)
        arrangement = arrange(text(first) if text else first, each, labelled)
    if arrangement is None and likelihood == "steps":
        raise InputError(
            'likelihood="steps" needs whole data, with summaries=None: a series, several series '
            'of one length, an image or a list of events. For these data use likelihood="auto".'
        )
    if arrangement is None:
        return summaries
    steps = StepLearner(space, each, arrangement, summaries)
    return steps if likelihood == "steps" else Contest(summaries, steps)
