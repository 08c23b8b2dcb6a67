"""Which refuge does a toad return to? Three models of Marchand, Boenke and Green (2017).

    python tutorials/choosing_toads.py [FILE]

FILE has a row for each day and a column for each toad. Without it, a small study is simulated.
"""

import sys

import abcel_models
from abcel import ModelChoice
from abcel.plots import ModelChoiceDisplay

# 1. The data: yours, or toads that return to a random refuge.
real = len(sys.argv) > 1
data = sys.argv[1] if real else abcel_models.toads().simulate(0)[:30, :40]

# 2. Each model is a simulator with its own parameters and prior.
built = {name: abcel_models.toads(data, name) for name in ("random", "nearest", "distance")}
models = {name: (model.simulator, model.prior) for name, model in built.items()}

# 3. All are compared on the same 48 summaries. A tail probability near zero refutes a model,
#    whatever the others do. The simulated study has a small budget, and may warn of that.
summaries, observed = built["random"].summaries, built["random"].observed
choice = ModelChoice(summaries, 10_000 if real else 2000, random_state=0).fit(models, observed)
print(choice, "\n")

# 4. Can these summaries tell the models apart at all? Try them on data from each.
confusion = choice.confusion(1000 if real else 300)
print(confusion.to_pandas().round(2), "\n")
ModelChoiceDisplay.from_estimator(choice, confusion=confusion).figure_.savefig("toads.png")

# 5. Each model has its own fit, and predictions are averaged over the models.
print(choice.fits_[choice.probabilities_.idxmax().item()])
print(choice.predict(100, data=False)["model"].to_pandas().value_counts())
