"""The docs' tables on parts, flows and answers, for `report.py`. Each gives a header, and then its rows."""

from benchmarks.accuracy.drawn import RIGHT, TOLD, WRONG
from benchmarks.records import recorded

Table = tuple[list[str], list[list[str]]]


def share(value: float | None) -> str:
    return "–" if value is None else f"{100 * value:.2g}%"


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.2g}"


def drawn() -> Table:
    titles = {
        "priors": "Windows, peaks and kinks in one to four parameters, down to 1e-3 of the prior",
        "outputs": "Peaks and weights in outputs, down to 1e-5 of the domain",
        "risks": "One to four ways to fail, at probabilities from 1e-3 to 1e-7",
    }

    def result(run: dict) -> str:
        if "held" in run:
            return f"{run['held']} intervals hold the truth, and span a median factor of {run['span']:.2f}"
        return ", ".join(f"{run[kind]} {kind}" for kind in (RIGHT, TOLD, WRONG))

    rows = [
        [titles[kind], str(run["draws"]), result(run)] for kind, run in recorded("drawn").items()
    ]
    return ["Problems", "Draws", "Result"], rows


def solids() -> Table:
    rows = [
        [
            f"`{name}`",
            f"{run['verdicts'].count('passed')} of {len(run['verdicts'])}",
            share(run["audit"]),
            rounded(run["seconds"]),
            f"{run['gib']:.1f}",
            "<br>".join(
                f"{key} {found:.5g} ({published:.5g})" for key, published, found in run["outputs"]
            ),
        ]
        for name, run in recorded("solids").items()
    ]
    return ["Problem", "Passed", "Audit", "Seconds", "GiB", "Outputs (published)"], rows


def parts() -> Table:
    rows = [
        [
            f"`{name}`",
            f"{run['passed']} of {run['runs']}",
            share(run["error"]),
            share(run["covered"]),
            rounded(run["seconds"]),
            f"{run['gib']:.1f}",
            rounded(run["one_case"]),
            rounded(run["seconds"] / run["one_case"]),
            f"{rounded(run['polynomial'])} s, {share(run['polynomial_error'])}",
        ]
        for name, run in recorded("parts").items()
    ]
    ours = ["Part", "Passed", "Error", "In 2σ", "Seconds", "GiB"]
    return [*ours, "NGSolve, one case, s", "Ratio", "NGSolve with a polynomial"], rows


def parts_by_physics() -> Table:
    rows = [
        [
            name,
            share(run["error"]),
            f"{run['status']}, {share(run['audit'])}",
            rounded(run["seconds"]),
        ]
        for name, run in recorded("parts_by_physics").items()
    ]
    return ["Part", "True error", "Audit", "Seconds"], rows


def flow() -> Table:
    rows = [
        [
            "`{}`, {}".format(*name.split()),
            "<br>".join(
                f"{share(error)} in {rounded(seconds)} s" for seconds, error, _ in run["runs"]
            ),
            rounded(run["runs"][-1][2]),
        ]
        for name, run in recorded("flow").items()
    ]
    return [
        "Contender",
        "Error and total time",
        "Seconds for one prediction; for NGSolve, one solve",
    ], rows


def answers() -> Table:
    rows = []
    for name, run in recorded("answers").items():
        pairs = {f"`{name}`": (run.get("seconds"), run.get("cases", 0) * run["solve"])}
        if name == "outputs":
            pairs = {
                "Three outputs, one case": (run["one"], run["solve"]),
                "Three outputs, each of 1,000 cases": (run["in_a_batch"], run["solve"]),
                "Three outputs, against `solve`'s defaults": (run["one"], run["default_solve"]),
            }
        rows += [
            [label, *map(rounded, (ours, theirs, theirs / ours))]
            for label, (ours, theirs) in pairs.items()
        ]
    return ["Work", "Model, s", "Solver, s", "Ratio"], rows


def engines() -> Table:
    rows = [
        [f"`{name}`", rounded(run["builtin"]), rounded(run["ngsolve"]), f"{run['gap']:.0e}"]
        for name, run in recorded("engines").items()
        if run["builtin"] > 0.3
    ]
    return ["Problem", "Built-in, s", "NGSolve, s", "Largest relative difference"], rows


def factors() -> Table:
    rows = [
        [f"`{name}`", f"{run['unknowns']:,}"]
        + [
            "{:.2g} + {:.2g}".format(*run[s]) if s in run else "–"
            for s in ("ours", "pardiso", "ngsolve")
        ]
        for name, run in recorded("factors").items()
    ]
    return ["Part", "Unknowns", "Ours, s", "PARDISO, s", "NGSolve's Cholesky, s"], rows


def large_meshes() -> Table:
    rows = [
        [name, rounded(run["load"]), rounded(run["locate"])]
        for name, run in recorded("large_meshes").items()
    ]
    return ["Mesh", "Seconds to load", "Seconds to locate as many points"], rows
