"""One case's posterior as a few figures for each parameter, and those as a table's rows."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .belief import Belief

HEADER = "parameter", "mean", "deviation", "95% interval"


def summarise(belief: "Belief", case: int = 0) -> dict[str, dict[str, Any]]:
    summary: dict[str, dict[str, Any]] = {}
    for i, (name, column) in enumerate(belief.draws().items()):
        if (function := name.partition("[")[0]) != name:
            figures = {"r_hat": belief.r_hat, "effective_samples": belief.effective_samples}
            summary[function] = {k: v[case].item() for k, v in figures.items() if v is not None}
            summary[function]["method"] = belief.method[case]
            continue
        draws, is_unknown = column[:, case].detach().cpu().numpy(), i < len(belief.names)
        low, median, high = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
        summary[name] = {
            "mean": belief.mean[case, i].item() if is_unknown else draws.mean().item(),
            "stddev": belief.stddev[case, i].item() if is_unknown else draws.std().item(),
            **{"median": median, "low": low, "high": high, "method": belief.method[case]},
        }
    return summary


def summary_rows(summary: dict[str, dict[str, Any]], of_function: str) -> list[list[str]]:
    """With as many digits as each deviation supports. `of_function` says how to see a function."""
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
