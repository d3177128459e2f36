"""What every picture shares."""

import math
from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import replacing

BLUE = "#1f5fa8"


def literal(text: str) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def earned(value: float, stddev: float) -> str:
    """A value with as many digits as its deviation supports, and at least two."""
    ratio = abs(value) / stddev if stddev > 0 and math.isfinite(value) else 1e5
    return f"{value:.{min(1 + math.ceil(math.log10(min(max(ratio, 2), 1e9))), 7)}g}"


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=100)
