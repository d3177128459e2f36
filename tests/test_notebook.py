"""The tutorial's notebook, and the tables that a model and a belief show there."""

from pathlib import Path
from xml.etree import ElementTree

import nbformat
import pytest
import torch
from nbclient import NotebookClient
from problems import heat_exact

from rgnp_fast import fit

EXAMPLES = Path(__file__).parents[1] / "examples"


def read(html):
    table = ElementTree.fromstring(html)
    return table.findtext("caption"), [[cell.text for cell in row] for row in table.iter("tr")]


def test_the_notebook_runs_and_finds_kappa():
    notebook = nbformat.read(EXAMPLES / "tutorial.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": EXAMPLES}}).execute()
    shown = [out.get("data", {}) for cell in notebook.cells for out in cell.get("outputs", ())]
    (verdict, columns), (_, posterior) = (read(s["text/html"]) for s in shown if "text/html" in s)
    assert "audit passed" in verdict and [row[0] for row in columns[1:]] == ["u", "kappa", "amp"]
    kappa, noise = (float(row[1]) for row in posterior[1:])
    assert kappa == pytest.approx(0.21, abs=0.01) and noise == pytest.approx(0.02, rel=0.5)
    assert any("image/png" in s for s in shown)


def test_a_large_batch_shows_its_first_cases(heat):
    x, kappa = torch.rand(12, 40, 2).double(), torch.linspace(0.1, 0.4, 12)[:, None, None]
    belief = heat.infer(x, heat_exact(x, kappa, 1.0), 1.0, noise=0.05)
    caption, rows = read(belief._repr_html_())
    assert "first 10 of 12" in caption
    assert [float(row[2]) for row in rows[1:]] == pytest.approx(kappa.flatten()[:10], abs=0.02)


@pytest.mark.filterwarnings("ignore:training has not converged")
def test_a_name_stays_text(tmp_path):
    path = tmp_path / "<b>R&D.toml"
    path.write_text((EXAMPLES / "heat.toml").read_text())
    caption, _ = read(fit(path, steps=1, audit=0, progress=False)._repr_html_())
    assert caption.startswith("<b>R&D") and "unchecked" in caption
