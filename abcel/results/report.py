"""A fit as text."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr


def _table(summary: xr.Dataset) -> str:
    """Print each row to the precision of its own standard deviation."""
    frame = summary.drop_vars("mode").to_pandas()
    text = frame.astype(str)
    for name, row in frame.iterrows():
        sd = row["sd"] or 1.0
        size = np.abs(row[["lower", "upper"]]).max() + sd
        decimals = 2 - int(np.floor(np.log10(sd)))
        plain = decimals <= 8 and size < 1e8
        digits = int(np.log10(size / sd)) + 2
        style = f".{max(decimals, 0)}f" if plain else f".{digits}e"
        for column in ("mean", "sd", "lower", "median", "upper"):
            text.loc[name, column] = format(row[column], style)
        text.loc[name, "ess"] = f"{row['ess']:.0f}"
        text.loc[name, "r_hat"] = f"{row['r_hat']:.3f}".replace("nan", "-")
        text.loc[name, "mcse"] = f"{row['mcse']:.2g}"
    return text.rename_axis(None).to_string()


def report(
    title: str, summary: xr.Dataset, diagnostics: Mapping[str, Any], modes: list[str]
) -> str:
    """Give the posterior table, what it cost, how far to trust it, and the fit's warnings."""
    lines = [
        title + ("" if diagnostics["complete"] else " (incomplete)"),
        "",
        _table(summary),
        "",
        f"lower and upper bound a {summary.attrs['level']:.0%} interval.",
    ]
    if "expected_coverage" in diagnostics and diagnostics["converged"]:
        lines[-1] += (
            f" Expect it to cover about {diagnostics['expected_coverage']:.0%} of the time."
        )
    count = diagnostics["n_simulations"]
    spent = f"{count:,} simulations" if count else "Fitted"
    lines.append(f"{spent} in {diagnostics['seconds']:.1f} s.")
    if "pareto_k" in diagnostics:
        lines[-1] += f" Pareto k {diagnostics['pareto_k']:.2f}."
    tail = diagnostics.get("joint_tail_probability", np.nan)
    notes = [*modes, *diagnostics.get("notes", ())]
    if diagnostics.get("n_spare") == 0 and tail > 0.01:
        notes.append(
            "The model's fit could not be tested: no summary is spare, beyond "
            "one for each parameter."
        )
    elif np.isnan(tail):
        notes.append(
            "The model's fit could not be tested: there were too few predictive simulations."
        )
    else:
        lines[-1] += f" Predictive tail probability {tail:.{2 if tail >= 0.01 else 3}f}."
    lines += [textwrap.fill(note, 88) for note in notes]
    lines += [textwrap.fill(f"Warning: {message}", 88) for message in diagnostics["warnings"]]
    return "\n".join(lines)
