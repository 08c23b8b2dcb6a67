"""The options of the command line. Only the standard library is loaded, so help is quick."""

import argparse
import math
from pathlib import Path

MODELS = {
    "sir": "daily counts of an epidemic, fitted to influenza at a school in 1978",
    "toads": "toads that return to a refuge; variants: random, nearest, distance",
    "blowflies": "counts of a population that cycles",
    "ricker": "counts of a chaotic population",
    "volatility": "stochastic volatility of daily prices, or of returns in percent",
    "drift_diffusion": "choices and response times, of one person or several",
    "normal_mean": (
        "mean of a normal sample; variants: mean, median, two_moments,\n"
        "mean_median, three_moments, quartiles"
    ),
    "normal_variance": "variance of a normal sample; variants: mean_square, maximum",
    "g_and_k": "g-and-k distribution; variants: mean_quartiles, octiles",
    "arch": "ARCH(1) series",
    "boom_and_bust": "counts of a population that grows and crashes",
    "inclusions": "sections of inclusions in steel, fitted to real data",
    "erdos_renyi": "edge probability of a random graph, optionally with node covariates",
}
TABLE = "table"
TRIALS = "drift_diffusion"
TRIAL_COLUMNS = ("rt", "response", "person", "condition")
# These are built for their data, and fitted by RecycledABCel.
WHOLE = ("sir", "toads", "blowflies", "ricker", "volatility")
SERIES = ("sir", "blowflies", "ricker", "volatility", "arch", "boom_and_bust")
_MAX_AHEAD = 500  # steps, each of which is learnt on its own

_EXAMPLES = """examples:
  python -m abcel_models sir --plot influenza.png
  python -m abcel_models sir --data counts.csv --population 5000 --forecast 7
  python -m abcel_models volatility --data prices.csv
  python -m abcel_models drift_diffusion --data trials.csv --condition difficulty
  python -m abcel_models table --parameters runs.csv --outputs results.csv \\
      --data observed.csv --prior rate=0,2 --prior size=1,50
  python -m abcel_models arch --calibrate --plot arch.png --save arch.nc
  python -m abcel_models g_and_k --data prices.csv --column close --log-returns \\
      --variant octiles --prior A=-1,1 --prior g=-5,5 --calibrate"""


def parse(arguments: list[str] | None) -> argparse.Namespace:
    """Read the options, exiting with a message if some do not go together."""
    parser = _parser()
    options = parser.parse_args(arguments)
    name = options.name
    graph = name == "erdos_renyi"
    recycled = name in (*WHOLE, TRIALS, TABLE) or options.forecast is not None
    options.method = options.method or ("recycled" if recycled else "abcel")
    method = f"--method {options.method}"

    def refuse(flags: str, reason: str) -> None:
        for flag in flags.split():
            if getattr(options, flag.replace("-", "_")) is not None:
                parser.error(f"--{flag} {reason}")

    if name not in SERIES:
        refuse("forecast", f"applies only to a series: {', '.join(SERIES)}")
    if options.method != "recycled":
        refuse("forecast", "needs --method recycled")
    if name == TABLE:
        refuse("variant n column log-returns simulations jobs", "does not apply to a table")
        if None in (options.parameters, options.outputs, options.data):
            parser.error("table needs --parameters, --outputs and --data")
        if options.method != "recycled":
            parser.error(f"{method} does not apply to a table")
        if options.propose and not (options.propose[0].isdecimal() and int(options.propose[0])):
            parser.error("--propose takes a number of runs, and then a file")
    else:
        refuse("parameters outputs propose", f"applies only to {TABLE}")
    trial_flags = " ".join([*TRIAL_COLUMNS, "upper"])
    if name == TRIALS:
        refuse("column log-returns", f"does not apply to {name}; see --rt and --response")
        if options.method != "recycled":
            parser.error(f"{method} does not apply to {name}")
    else:
        refuse(trial_flags, f"applies only to {TRIALS}")
    if "variants" not in MODELS.get(name, ""):
        refuse("variant", f"does not apply to {name}, which has one set of summaries")
    if name != "sir":
        refuse("population", "applies only to sir")
    if name in WHOLE:
        unused = {"toads": "n log-returns column", "volatility": "n"}.get(name, "n log-returns")
        refuse(unused, f"does not apply to {name}")
    if name == "inclusions":
        refuse("n", "does not apply to inclusions, whose number is random")
    if graph:
        refuse("log-returns", "does not apply to a graph")
    else:
        refuse("covariates", "applies only to erdos_renyi")
    if options.data is None:
        refuse(f"column log-returns {trial_flags}", "needs --data")
        if options.covariates is None:
            refuse("decimal encoding skip-rows", "needs --data")
    elif not graph:
        refuse("n", "cannot be given with --data, which sets the sample size")
    if options.method in ("rejection", "recycled"):
        refuse("m sampler target-ess", f"does not apply to {method}")
    else:
        refuse("simulations", "needs --method rejection or recycled")
    if options.method != "rejection":
        refuse("tolerance", "needs --method rejection")
    if options.method != "abcel":
        refuse("calibrate", f"does not apply to {method}")
    return options


def _parser() -> argparse.ArgumentParser:
    names = MODELS | {TABLE: "your own model, from the files of simulations made elsewhere"}
    listing = "\n".join(
        f"  {name:<17}" + text.replace("\n", "\n" + " " * 19) for name, text in names.items()
    )
    parser = argparse.ArgumentParser(
        prog="python -m abcel_models",
        usage="%(prog)s NAME [options]",
        description=(
            "Fit a model and print the posterior. Without --data, the data are simulated at the\n"
            "model's true values, or are its real ones.\n\n"
            f"models (the first variant is the default):\n{listing}"
        ),
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("name", metavar="NAME", choices=names, help="a model listed above")

    add = parser.add_argument_group("model").add_argument
    add("--variant", help="the choice of summaries or of model, as listed above")
    add("--n", type=int, help="size of the simulated data set, or the number of nodes")
    add("--population", type=int, metavar="N", help="for sir, with your own counts")
    add(
        "--prior",
        type=_prior,
        action="append",
        metavar="NAME=LOW,HIGH",
        help="a uniform prior for a parameter; NAME=VALUE fixes it; may be repeated",
    )

    add = parser.add_argument_group("your own data").add_argument
    add("--data", type=Path, metavar="FILE", help="a CSV or text table; for a graph, its edges")
    add(
        "--column",
        action="append",
        help="the column to read, by name or by number from 1; for a graph, give it twice",
    )
    add(
        "--log-returns",
        action="store_true",
        default=None,
        help="fit 100 times the differences of the column's logarithm",
    )
    add("--covariates", type=Path, metavar="FILE", help="a table of nodes and their covariates")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="such as cp1252 (default: UTF-8, or that of a byte-order mark)")
    add("--skip-rows", type=int, metavar="N", help="lines to skip, where a title is not found")

    add = parser.add_argument_group(f"{TRIALS} (columns go by name or number)").add_argument
    add("--rt", metavar="COLUMN", help="response times, in s or ms (default: rt, or the like)")
    add("--response", metavar="COLUMN", help="two numbers or words (default: response, or so)")
    add("--person", metavar="COLUMN", help="default: person, subject or so; none pools them")
    add("--condition", metavar="COLUMN", help="each has a drift (default: condition); or none")
    add("--upper", metavar="RESPONSE", help="that of the upper bound (default: 1, correct, or so)")

    add = parser.add_argument_group("table (--data then holds the observed outputs)").add_argument
    add("--parameters", type=Path, metavar="FILE", help="a row for each run, under a header")
    add("--outputs", type=Path, metavar="FILE", help="a row for each run; NA if it failed")
    add("--propose", nargs=2, metavar=("N", "FILE"), help="write N more runs for --parameters")

    add = parser.add_argument_group("method").add_argument
    add(
        "--method",
        choices=("abcel", "recycled", "synthetic", "rejection"),
        help="default: recycled for the first six models, a table and a forecast, else abcel",
    )
    add("--sampler", choices=("adaptive", "emcee", "importance"), help="default: adaptive")
    add("--m", type=int, help="replicates for each likelihood estimate (default: the model's)")
    add(
        "--calibrate",
        action="store_true",
        default=None,
        help="make ABCel's intervals cover as they claim (not in the paper)",
    )
    add("--target-ess", type=int, metavar="N", help="effective draws to reach (default: 400)")
    add("--simulations", type=int, metavar="N", help="the budget of recycled or rejection")
    add("--tolerance", type=float, metavar="SHARE", help="share that rejection ABC keeps")
    add("--jobs", type=int, metavar="N", help="worker processes; -1 uses every core")
    add("--seed", type=int, help="makes the simulated data and the fit repeatable")

    add = parser.add_argument_group("output").add_argument
    add("--forecast", type=_steps, metavar="N", help="predict the next N values of a series")
    add(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the marginal posteriors, or the forecast (.png, .pdf, .svg)",
    )
    add("--save", type=Path, metavar="FILE", help="write the fit, with any forecast, as NetCDF")
    return parser


def _steps(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= _MAX_AHEAD):
        raise argparse.ArgumentTypeError(
            f"expected a whole number of steps from 1 to {_MAX_AHEAD}; got {text!r}"
        )
    return int(text)


def _prior(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    try:
        numbers = [float(value) for value in values.split(",")]
    except ValueError:
        numbers = []
    ordered = len(numbers) == 1 or (len(numbers) == 2 and numbers[0] < numbers[1])
    if not (name and ordered and all(map(math.isfinite, numbers))):
        raise argparse.ArgumentTypeError(
            f"expected NAME=LOW,HIGH with LOW below HIGH, or NAME=VALUE; got {text!r}"
        )
    return name.strip(), numbers
