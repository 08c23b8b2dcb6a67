"""Labelled data in, labelled results out: xarray, a saved file and ArviZ.

The data are Fisher's iris measurements, which scikit-learn ships.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import stats
from sklearn.datasets import load_iris

import abcel

iris = load_iris()
observed = xr.DataArray(
    iris.data[:50, :2], {"flower": np.arange(50), "sepal": ["length", "width"]}, name="setosa"
)


def simulator(centre, noise, rng, n_replicates):
    """Measurements that were rounded to a tenth of a centimetre."""
    return rng.normal(centre, noise, (n_replicates, 50, 2)).round(1)


# A distribution with array arguments makes a vector parameter, with its own dimension.
prior = {"centre": stats.norm([5, 3], 2), "noise": stats.expon()}
summaries = abcel.SummaryPipeline(
    [("mean", abcel.Moments(1)), ("spread", lambda flowers: flowers.std(axis=0).mean())]
)
fit = abcel.ABCel(summaries, calibrate=True, target_ess=100, random_state=0)
fit.fit(simulator, observed, prior)

# Derived quantities are arithmetic on the draws.
centre = fit.posterior_["centre"].rename(centre_dim_0="sepal").assign_coords(sepal=observed.sepal)
ratio = centre.sel(sepal="length") / centre.sel(sepal="width")
print(f"Length over width: {ratio.mean():.3f} ± {ratio.std():.3f}")

# Predictions have the observed coordinates. These show what the model leaves out.
predicted = fit.predict(200)["data"]
for name, data in (("observed", observed), ("predicted", predicted)):
    correlation = xr.corr(data.sel(sepal="length"), data.sel(sepal="width"), "flower")
    print(f"Correlation, {name}: {correlation.mean():.2f}")

# The file needs only xarray to open.
fit.save("iris.nc")
print("Groups:", list(abcel.load("iris.nc").children), "\n")

print(az.summary(fit.to_arviz()))
az.plot_trace(fit.to_arviz())
plt.tight_layout()
plt.savefig("iris_trace.png")
