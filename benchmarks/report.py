"""Rewrites the tables and plots in docs/ from the figures that the benchmarks have recorded.

A table stands between `<!-- name -->` and `<!-- end -->`. A row with no record is left as it is, so
one benchmark can be rerun without the rest. Delete the row of a benchmark that is removed.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import solid_tables
from benchmarks.accuracy.paper import ROWS
from benchmarks.records import command_line, recorded
from rgnp_fast.cli.bench.timing import OURS

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.S)


def rows_of(text: str) -> list[str]:
    """A table's rows, without its header. A row in italics joins the one above."""
    return re.findall(r"^\| .*\n(?:\| \*.*\n)*", text, flags=re.M)[2:]


def name_of(row: str) -> str:
    return re.sub(r", [\d,]+ steps", "", row.split(" | ")[0].removeprefix("| "))


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows] if rows else []
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def short(value: float | Sequence[float] | None, digits: int = 1) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(short(v, digits) for v in value)
    return "–" if value is None else re.sub(r"e\+?(-?)0", r"e\1", f"{value:.{digits}e}")


def percent(share: float | None) -> str:
    return "–" if share is None or np.isnan(share) else f"{100 * share:.1f}"


def took(runs: Sequence[dict]) -> str:
    minutes = np.mean([run["minutes"] for run in runs])
    return f"{minutes:.1f} on {runs[0]['threads']}, {runs[0]['processor']}"


def rival(contenders: dict) -> str | None:
    others = [name for name in contenders if name != OURS]
    return min(others, key=lambda name: contenders[name]["ms"][1], default=None)


def share_of_best_rate(run: dict) -> str:
    best = np.median(run["rates"])
    return (
        f"{1e3 * run['gflop'] / run['contenders'][OURS]['ms'][1] / best:.0%} of {best:.0f} GFLOP/s"
    )


def speed() -> str:
    rows = []
    for name, run in recorded("speed").items():
        contenders = run["contenders"]
        low, ours, high = contenders[OURS]["ms"]
        row = [name, f"{ours:.3g} ({low:.3g}–{high:.3g})", f"{contenders[OURS]['mib']:.0f}"]
        notes = [f"{label} {ms:,.0f} ms" for label, ms in run.get("aside", {}).items()]
        if "gflop" in run:
            notes.append(f"nested autograd {contenders['nested autograd']['ms'][1] / ours:.1f}×")
            notes.append(share_of_best_rate(run))
        if best := rival(contenders):
            theirs = contenders[best]["ms"][1]
            row += [
                best,
                f"{theirs:.3g}" if theirs < 1000 else f"{theirs:,.0f}",
                f"{contenders[best]['mib']:.0f}",
                f"**{theirs / ours:.1f}×**",
            ]
        rows.append([*row, *["–"] * (7 - len(row)), "; ".join(notes)])
    return table(
        ["Work", "ms (quartiles)", "MiB", "Fastest rival", "ms", "MiB", "Ratio", "Notes"], rows
    )


def speed_picture() -> None:
    """From the table, so that rows which were not rerun keep their bars."""
    text = dict(TABLE.findall((DOCS / "speed.md").read_text()))["speed"]
    ratios = [(name_of(row), r) for row in rows_of(text) for r in re.findall(r"\*\*([\d.]+)×", row)]
    bars = {name: float(ratio) for name, ratio in sorted(ratios) if "x10" not in name}
    figure = Figure((7.5, 0.8 + 0.22 * len(bars)), layout="constrained")
    ax = figure.subplots()
    ax.bar_label(
        ax.barh(list(bars)[::-1], list(bars.values())[::-1], color="#1f5fa8"), fmt=" %.1f×"
    )
    ax.axvline(1, color="black", lw=1)
    ax.set(
        xlabel="times faster than the best rival, forward and backward",
        xlim=(0, 1.12 * max(bars.values())),
    )
    figure.savefig(DOCS / "images" / "speed.png", dpi=100)


def profile() -> str:
    runs = {name: run["parts"] for name, run in recorded("profile").items()}
    parts = list(next(iter(runs.values()), ()))
    return table(
        ["Part", *(f"ms, {n}" for n in runs)],
        [[p, *(f"{r[p]:.1f}" for r in runs.values())] for p in parts],
    )


def deepxde() -> str:
    rows = [
        [
            n,
            short(r["their_mnse"]),
            short(r["mnse"]),
            f"{r['steps']:,}",
            f"{r['seconds']:.1f}",
            f"**{min(r['their_seconds'], 300) / r['seconds']:.0f}×**",
        ]
        for n, r in recorded("deepxde").items()
    ]
    return table(
        ["Problem", "DeepXDE's MNSE u", "Ours", "Our steps", "Our seconds", "Sooner by"], rows
    )


def drop_in() -> str:
    rows = [
        [
            n,
            short(r["mnse"]),
            f"{r['their_seconds']:.1f}",
            f"{r['seconds']:.1f}",
            f"**{r['ratio']:.1f}×**",
        ]
        for n, r in recorded("drop_in").items()
    ]
    return table(
        ["Problem", "MNSE", "Seconds, with `dde.grad`", "With `nn.jet`", "Sooner by"], rows
    )


def own_loop() -> str:
    rows = [
        [f"`{n}`", f"{r['seconds']:.0f}", short(r["u"]), short(r["z"])]
        for n, r in recorded("own_loop").items()
    ]
    return table(["Loop", "Seconds", "MNSE u", "MNSE z, one pass"], rows)


def classical() -> str:
    titles = {"classical": "solver and polynomial", "ours": "ours, at targets of 1e-2 and 1e-3"}
    if runs := recorded("classical"):
        figure = Figure((2.7 * len(runs), 3), layout="constrained")
        for ax, (name, run) in zip(
            figure.subplots(1, len(runs), sharey=True, squeeze=False)[0], runs.items(), strict=True
        ):
            for key, title in titles.items():
                ax.loglog(*np.transpose(run[key])[:2], "o-", label=title)
            ax.axhline(0.01, color="grey", lw=0.6)
            ax.set(title=name, xlabel="seconds")
        figure.axes[0].set_ylabel("relative error")
        figure.legend(handles=ax.lines[:2], loc="outside lower center", ncols=2, frameon=False)
        figure.savefig(DOCS / "images" / "classical.png", dpi=100)
    rows = [
        [
            f"`{n}`",
            *(
                "<br>".join(f"{short(e)} in {s:.3g} s ({p:.2g} s)" for s, e, p in r[key])
                for key in titles
            ),
        ]
        for n, r in runs.items()
    ]
    return table(["Problem", *(title.capitalize() for title in titles.values())], rows)


def launches() -> str:
    rows = [
        [
            f"`{n}`",
            *(", ".join(f"{c:.0f}" for c in r[k]) for k in ("kernels", "from_host")),
            str(r["waits"]),
        ]
        for n, r in recorded("launches").items()
    ]
    return table(["Problem", "Kernels", "Launches by the host", "Waits"], rows)


def large() -> str:
    rows = [
        [
            name,
            f"{run['seconds']:.3g}",
            f"{run['mib']:,.0f}",
            short(run.get("error"), 0),
        ]
        for name, run in recorded("large").items()
    ]
    return table(["Work", "Seconds", "Peak MiB", "Error"], rows)


def threads() -> str:
    rows = [
        [name, f"{run['one']:.3g}", f"{run['two']:.3g}", f"**{run['ratio']:.2f}×**"]
        for name, run in recorded("threads").items()
    ]
    return table(["Work", "Seconds on one thread", "On two", "Median ratio"], rows)


def large_rivals() -> str:
    rows = []
    for name, run in recorded("large_rivals").items():
        ours = run["contenders"][OURS]["seconds"]
        for label, own in sorted(run["contenders"].items(), key=lambda item: item[1]["seconds"]):
            seconds, ratio = (float(f"{n:.2g}") for n in (own["seconds"], own["seconds"] / ours))
            lead = "–" if label == OURS else f"**{ratio:,g}×**"
            rows.append([f"{name}: {label}", f"{seconds:,g}", f"{own['share']:.0%}", lead])
    return table(["Work", "Seconds", "Points run", "Ours is faster by"], rows)


def seeds_of(row: str) -> list[dict]:
    return [run for name, run in recorded("paper").items() if name.split()[0] == row]


def scored(scores: list[dict]) -> str:
    """The mean over seeds, the spread over cases, and the worst seed."""
    means = [s["mnse"] for s in scores]
    worst = f" (≤ {short(max(means))})" if len(scores) > 1 else ""
    return f"{short(np.mean(means))} ± {short(np.mean([s['spread'] for s in scores]), 0)}{worst}"


def paper() -> str:
    rows = []
    for name, row in ROWS.items():
        if not (runs := seeds_of(name)):
            continue

        def mean(*keys: str, runs: list[dict] = runs) -> float:
            return float(
                np.mean([run[keys[0]][keys[1]] if keys[1:] else run[keys[0]] for run in runs])
            )

        fields = {f: [run["fields"][f] for run in runs] for f in runs[0]["fields"]}
        steps = f", {runs[0]['steps']:,} steps" if "steps" in runs[0] else ""
        off_grid = [run["z_scattered"]["mnse"] for run in runs if "z_scattered" in run]
        scattered = f"<br>scattered: {short(np.mean(off_grid))}" if off_grid else ""
        covered = (
            mean("within_2_sigma")
            if "within_2_sigma" in runs[0]
            else fields["u"][0]["within_2_sigma"]
        )
        rows.append(
            [
                f"`{name.split('-')[0]}`, {row.title}{steps}",
                str(len(runs)),
                "<br>".join(f"{f} " * (len(fields) > 1) + scored(s) for f, s in fields.items()),
                scored([run["z_one_pass"] for run in runs]) + scattered,
                scored([run["z_refined"] for run in runs]) if "z_refined" in runs[0] else "–",
                percent(covered),
                percent(mean("z_one_pass", "within_2_sigma")),
                took(runs),
            ]
        )
        if row.paper:
            u, z, *shares, minutes = row.paper
            shares = ["–" if s is None else str(s).strip("()") for s in shares]
            rows.append(
                [
                    "*the paper*",
                    "",
                    *(
                        f"*{c}*"
                        for c in (short(u, 2), short(z, 2), "–", *shares, f"{minutes} on a GPU")
                    ),
                ]
            )
    header = [
        "Row",
        "Seeds",
        "MNSE u",
        "MNSE z, one pass",
        "MNSE z, refined",
        "u in 2σ, %",
        "z in 2σ, %",
        "Minutes on threads",
    ]
    return table(header, rows)


def beyond() -> str:
    rows = []
    for name in ROWS:
        runs = seeds_of(name)
        for key, title in (
            ("velocity", "MNSE of the velocity vector"),
            ("z_noisy", "MNSE of ν from 200 velocity readings at σ = 0.05"),
        ):
            rows += (
                [[f"`{name}`", title, scored([run[key] for run in runs])]]
                if runs and key in runs[0]
                else []
            )
        if runs and "calibrated" in runs[0]:
            shares = ", ".join(
                f"{percent(run['within_2_sigma'])} → {percent(run['calibrated'])}" for run in runs
            )
            rows.append(
                [
                    f"`{name}`",
                    "% in 2σ for each seed, as trained → after `calibrate` on 20 cases",
                    shares,
                ]
            )
    return table(["Problem", "Measure", "Result"], rows)


def worst_error(run: dict) -> float:
    return max(value for key, value in run.items() if key.startswith("error"))


def verdicts() -> str:
    def judged(run: dict | None) -> str:
        if run is None:
            return "–"
        return f"{run['status']}{', taught' * run['taught']}: {short(run['audit'])} / {short(worst_error(run))}"

    stopped = recorded("verdicts_short")
    rows = [
        [
            f"`{n}`",
            judged(r),
            percent(r["within_2_sigma"]),
            f"{r['width']:.1f}",
            took([r]),
            judged(stopped.get(n)),
        ]
        for n, r in recorded("verdicts").items()
    ]
    header = [
        "Problem",
        "Verdict: audit's error / true",
        "In 2σ, %",
        "σ / error",
        "Minutes on threads",
        "At 300 steps",
    ]
    return table(header, rows)


def to_target() -> str:
    def made(run: dict | None) -> str:
        if run is None:
            return "–"
        how = run.get("emulator", "network") + (run["status"] != "passed") * f", {run['status']}"
        return f"{short(worst_error(run))} in {60 * run['minutes']:.3g} s<br>{how}"

    defaults = recorded("gallery_defaults")
    rows = [
        [f"`{n.removesuffix('.toml')}`", made(r), percent(r["within_2_sigma"]), f"{r['width']:.1f}"]
        + [made(defaults.get(n))]
        for n, r in recorded("gallery_target").items()
    ]
    return table(["Example", "`target = 1e-3`", "In 2σ, %", "σ / error", "No settings"], rows)


def solver() -> str:
    rows = [
        [
            f"`{n}`",
            short(r["tolerance"], 0),
            short(r["error"]),
            f"{r['ratio']:.2g}",
            f"{r['seconds']:.2f}",
        ]
        for n, r in recorded("solver").items()
    ]
    return table(["Problem", "Tolerance", "True error", "True / estimate", "Seconds"], rows)


def solver_growth() -> str:
    rows = [
        [f"{int(n):,}", f"{r['seconds']:.2f}", f"{r['mib']:.0f}"]
        for n, r in recorded("solver_growth").items()
    ]
    return table(["Unknowns", "Seconds", "Peak MiB of arrays"], rows)


def measurements() -> str:
    def paid(r: dict) -> str:
        saved = r["rival"] - r["seconds"]
        return f"{np.ceil(r['training'] / saved):,.0f}" if saved > 0 else "never"

    rows = [
        [n, r["method"], f"{r['shift']:.2f}", percent(r["width"]), f"{r['seconds']:.2f}"]
        + [f"{r['training'] + r['seconds']:.0f}", f"{r['rival']:.2f}", paid(r)]
        for n, r in recorded("measurements").items()
    ]
    header = [
        "Readings",
        "Rests on",
        "Mean off, in σ",
        "σ off, %",
        "Seconds",
        "With training",
        "Rival",
        "Cases to pay back",
    ]
    return table(header, rows)


def many_readings() -> str:
    rows = [
        [f"`{n}`", r["method"], f"{r['off']:.1f}", f"{r['seconds']:.0f}", f"{r['mib']:.0f}"]
        for n, r in recorded("many_readings").items()
    ]
    return table(["Noise model", "Rests on", "Truth off, in σ", "Seconds", "Peak MiB"], rows)


def calibration() -> str:
    rows = [
        [f"`{n}`", percent(r["held"]), percent(r["corrected"])]
        for n, r in recorded("calibration").items()
    ]
    return table(["Noise model", "95% interval holds the truth, %", "Corrected, %"], rows)


def functions() -> str:
    rows = [
        [
            f"`{n}`",
            f"{r['shift']:.2f}",
            percent(r["width"]),
            f"{r['r_hat']:.2f}",
            f"{r['effective']:.0f}",
        ]
        + [
            f"{r['seconds']:.1f}",
            f"{r['mib']:.0f}",
            *(f"{r[k]:,.0f}" if k in r else "–" for k in ("plain", "tuned")),
        ]
        for n, r in recorded("functions").items()
    ]
    header = [
        "Problem",
        "Mean off, in σ",
        "σ off, %",
        "R-hat",
        "Effective samples",
        "Seconds",
        "Peak MiB",
        "pCN, s",
        "Tuned pCN, s",
    ]
    return table(header, rows)


def growth() -> str:
    rows = [
        [str(int(n)), f"{r['ms']:.0f}", f"{r['mib']:.0f}"] for n, r in recorded("growth").items()
    ]
    return table(["Terms", "A step, ms", "Peak MiB, with an inference"], rows)


def _yardsticks(titles: dict[str, str], header: str, show: Callable[[float], str]) -> str:
    def errors(run: dict) -> str:
        def listed(found: dict[str, float]) -> str:
            return ", ".join(f"{n} " * (len(found) > 1) + show(e) for n, e in found.items())

        if "refused" in run:
            return "refused"
        prior = f"<br>prior: {listed(run['prior'])}" if run.get("prior") else ""
        return f"**{listed(run['published'])}**{prior}"

    def judged(run: dict) -> str:
        verdict = run["status"] + ", taught" * run["taught"]
        return f"{errors(run)}<br>{verdict}; {run['minutes']:.1f} min"

    physics, default, solved = (
        recorded(f"yardsticks_{r}") for r in ("physics", "default", "solve")
    )
    rows = [
        [
            f"`{n}`",
            title,
            judged(physics[n]),
            "the same" if default[n] == physics[n] else judged(default[n]),
            f"{errors(solved[n])}<br>{60 * solved[n]['minutes']:.1f} s",
        ]
        for n, title in titles.items()
        if n in physics and n in default and n in solved
    ]
    return table(["Case", header, "Physics alone", "The network's defaults", "`solve`"], rows)


def pinnacle() -> str:
    titles = {
        "poisson2d_cg": "6.36e-1; 1.43e-2 (NTK)",
        "heat2d_ms": "6.21e-2; 1.73e-2 (L-BFGS)",
        "heat2d_lt": "9.99e-1; 9.99e-1",
        "plate": "6.94e-1; 1.23e-2 (NTK)",
        "steady_cavity": "4.70e-2; 3.60e-2 (LAAF)",
    }
    return _yardsticks(titles, "Published: plain PINN; best", short)


def pinns() -> str:
    titles = {"shock": "ν = 0.01/π", "allen_cahn": "rate = 5", "schrodinger": "g = 1"}
    return _yardsticks(titles, "Published solution at", short)


def engineering() -> str:
    titles = {
        "bar": "NAFEMS T3: 36.60 °C",
        "cooled_plate": "NAFEMS T4: 18.25 °C",
        "membrane": "NAFEMS LE1: 92.7 MPa",
        "cylinder": "Schäfer and Turek, 2D-1: drag 5.5795, drop 0.11752, lift 0.010619",
    }
    return _yardsticks(titles, "Published", lambda error: f"{100 * error:.2g}%")


def gallery() -> str:
    rows = [
        [
            f"`{n}`",
            short(r["error"]),
            percent(r.get("coverage")),
            took([r]),
        ]
        for n, r in recorded("gallery").items()
    ]
    return table(
        ["Example", "Error", "95% interval holds the truth, %", "Minutes on threads"], rows
    )


def posterior() -> str:
    rows = [
        [
            f"`{n}`",
            f"{r['bayes']:.3f}",
            *(
                c
                for k in ("one_pass", "refined")
                for c in (f"{r[k]['ratio']:.3f}", percent(r[k]["within_2_sigma"]))
            ),
        ]
        for n, r in recorded("posterior").items()
    ]
    return table(
        [
            "Problem",
            "Bayes' squared error",
            "One pass / Bayes",
            "In 2σ, %",
            "Refined / Bayes",
            "In 2σ, %",
        ],
        rows,
    )


def posterior_speed() -> str:
    keys = "one_pass_ms", "refined_ms", "slowest_ms", "effective_samples", "metropolis_ms"
    rows = [
        [f"`{n}`", *(f"{r[k]:,.0f}" for k in keys)] for n, r in recorded("posterior_speed").items()
    ]
    return table(
        [
            "Problem",
            "One pass, ms",
            "Refined, ms",
            "Slowest of 20, ms",
            "Effective samples",
            "Metropolis for as many, ms",
        ],
        rows,
    )


def merged(old: str, new: str) -> str:
    """The new table, then the old one's rows that it lacks."""
    fresh = set(map(name_of, rows_of(new)))
    return new + "".join(row for row in rows_of(old) if name_of(row) not in fresh) if new else old


if __name__ == "__main__":
    command_line(__doc__)
    for page in DOCS.glob("*.md"):

        def rewritten(match: re.Match) -> str:
            own = getattr(solid_tables, match[1], None)
            new = table(*own()) if own else globals()[match[1]]()
            return f"<!-- {match[1]} -->\n{merged(match[2], new)}<!-- end -->"

        page.write_text(TABLE.sub(rewritten, page.read_text()))
    speed_picture()
