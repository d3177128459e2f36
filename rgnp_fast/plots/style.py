"""What every picture shares."""

from pathlib import Path

from matplotlib.figure import Figure

from ..atomic import replacing

BLUE = "#1f5fa8"


def literal(text: str) -> str:
    """A user's text, which matplotlib would otherwise read as mathematics between dollar signs."""
    return text.replace("$", r"\$")


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as partial:
        figure.savefig(partial, dpi=100)
