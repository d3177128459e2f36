"""One case's posterior as a few figures for each parameter, and those as a table's rows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

HEADER = "parameter", "mean", "deviation", "95% interval"


class CaseFigures(NamedTuple):
    """What a belief holds of one case."""

    draws: Mapping[str, np.ndarray]  # of the unknowns, and then of any unknown noise
    means: Sequence[float]  # of the unknowns, from their weighted draws
    deviations: Sequence[float]
    mixing: Mapping[str, float]  # R-hat and the effective samples, where there are any
    method: str


def summarise(case: CaseFigures) -> dict[str, dict[str, Any]]:
    """A posterior's figures, by parameter.

    A function's terms are too many to list, so it gets the sampler's figures.
    """
    summary: dict[str, dict[str, Any]] = {}
    for i, (name, draws) in enumerate(case.draws.items()):
        if (function := name.partition("[")[0]) != name:
            summary[function] = {**case.mixing, "method": case.method}
            continue
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        summary[name] = {
            "mean": case.means[i] if i < len(case.means) else draws.mean().item(),
            "stddev": case.deviations[i] if i < len(case.means) else draws.std().item(),
            **{"median": median, "low": low, "high": high, "method": case.method},
        }
    return summary


def summary_rows(summary: dict[str, dict[str, Any]], of_function: str) -> list[list[str]]:
    """The rows of a table, with as many digits as each deviation supports.

    `of_function` says how to see a function.
    """
    rows = []
    for name, entry in summary.items():
        if "mean" not in entry:
            rows.append([name, f"a function: see {of_function}", "", ""])
            continue
        ratio = abs(entry["mean"]) / max(entry["stddev"], 1e-300)
        digits = min(2 + math.ceil(math.log10(max(1, ratio))), 15)
        mean, low, high = (f"{entry[key]:.{digits}g}" for key in ("mean", "low", "high"))
        rows.append([name, mean, f"{entry['stddev']:.2g}", f"{low} to {high}"])
    return rows
