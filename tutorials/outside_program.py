"""A slow program that runs elsewhere: abcel proposes the runs, and fits from their files.

Nothing but the two tables passes between the rounds, so they may be days apart.
"""

import subprocess
import sys
from pathlib import Path

import pandas as pd
from scipy import stats

from abcel import RecycledABCel

# 1. This stands for your program. It reads runs from one file, and writes results to another.
Path("program.py").write_text("""
import csv, math, random, sys

random.seed(sys.argv[1])
with open(sys.argv[1]) as runs, open(sys.argv[2], "w") as results:
    print("after_1h,after_4h,after_8h", file=results)
    for run in csv.DictReader(runs):
        dose, rate = float(run["dose"]), float(run["rate"])
        levels = [random.gauss(dose * math.exp(-rate * hours), 0.3) for hours in (1, 4, 8)]
        print(*levels, sep=",", file=results)  # NA for a run that failed
""")
observed = pd.Series({"after_1h": 8.1, "after_4h": 4.6, "after_8h": 1.9})
prior = {"dose": stats.uniform(1, 19), "rate": stats.loguniform(0.01, 2)}
estimator = RecycledABCel(random_state=0)


def read(kind, n_rounds):
    return pd.concat(pd.read_csv(f"{kind}_{i}.csv") for i in range(1, n_rounds + 1))


# 2. The first batch comes from the prior, and each later one from the fit so far.
batch = estimator.propose(500, prior=prior)
for number in (1, 2, 3):
    files = f"runs_{number}.csv", f"results_{number}.csv"
    batch.to_csv(files[0], index=False)
    subprocess.run([sys.executable, "program.py", *files], check=True)

    # 3. With no simulator, the fit takes the tables. An early round may warn that they are thin.
    tables = read("runs", number), read("results", number)
    fit = estimator.fit(None, observed, prior, simulations=tables)
    print(f"After round {number}:", fit.summary()[["mean", "sd"]].to_pandas(), sep="\n", end="\n\n")
    batch = fit.propose(400)

print(fit, "\n")

# 4. The same runs serve another patient, and this posterior can be the prior of a later study.
other = pd.Series({"after_1h": 7.8, "after_4h": 4.5, "after_8h": 2.2})
print(RecycledABCel(random_state=0).fit(None, other, prior, simulations=fit.simulations_))
next_prior = fit.as_prior()
