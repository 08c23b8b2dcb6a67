"""Print the tables of docs/measured/speed.md. Run it on an idle machine, from the top of a clone:

python -m tests.benchmarks [SECTION ...]
"""

import argparse
import importlib
import os
import warnings

SECTIONS = (
    "kernel",
    "summaries",
    "loop",
    "peers",
    "workers",
    "scaling",
    "startup",
    "data",
    "slow",
    "vectorised",
)

parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"some of {SECTIONS}")
sections = parser.parse_args().sections or SECTIONS
if unknown := set(sections) - set(SECTIONS):
    parser.error(f"{sorted(unknown)} are not among {SECTIONS}")

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = "1"  # before NumPy is imported
warnings.simplefilter("ignore", UserWarning)  # several fits are short on purpose

print("| what | target | measured | from |\n|---|---|---|---|")
for section in sections:
    try:
        for row in importlib.import_module(f"tests.benchmarks.{section}").rows():
            print("|", " | ".join(row), "|", flush=True)
    except ModuleNotFoundError as error:
        print(f'| {section} | | not run | needs {error.name}: pip install ".[peers]" |')
