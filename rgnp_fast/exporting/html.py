"""Puts data and scripts into one HTML file, which needs no network."""

import base64
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any

import numpy as np


def packed(array: np.ndarray) -> dict[str, Any]:
    """As the page's `unpacked` takes it."""
    with np.errstate(over="ignore"):
        width = 4 if np.array_equal(array, array.astype(np.float32), equal_nan=True) else 8
    return {
        "width": width,
        "bytes": base64.b64encode(array.astype(f"<f{width}").tobytes()).decode(),
    }


def filled_page(content: Mapping[str, Any], *scripts: str) -> str:
    """The page with these of the scripts in page/, which find the content as JSON."""
    # A name from the user's files must not be able to end the script that holds it.
    text = (
        json.dumps(content, separators=(",", ":"))
        .replace("<", "\\u003c")
        .replace(">", "\\u003e")
        .replace("&", "\\u0026")
    )
    folder = resources.files(__package__) / "page"
    script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in scripts)
    frame = (folder / "page.html").read_text("utf-8")
    return frame.replace("/*SCRIPT*/", script).replace("/*MODEL*/", text)
