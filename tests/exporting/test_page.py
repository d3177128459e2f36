"""The page, in a real browser with no network."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from mesh_samples import mesh_of, sizes, written
from playwright.sync_api import sync_playwright

from rgnp_fast import load
from rgnp_fast.cli import main as rgnp
from rgnp_fast.exporting import web_page

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FIXTURES = Path(__file__).parents[1] / "fixtures"
pytestmark = [
    pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed"),
    pytest.mark.filterwarnings("ignore::rgnp_fast.RgnpWarning"),
]
RESULTS = "panels.map(p => [p.names, p.axes, ...['places', 'depths', 'mean', 'stddev'].map(k => [...p.results[k]])])"
PICTURE = "document.querySelector('canvas').toDataURL()"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def opened(browser, tmp_path):
    page, faults = browser.new_context(offline=True).new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on(
        "request", lambda request: request.url.startswith("file:") or faults.append(request.url)
    )

    def open_page(model, **arguments):
        model.export(tmp_path / "model.html", **arguments)
        page.goto((tmp_path / "model.html").as_uri())
        return page

    yield open_page
    page.context.close()
    assert not faults


def move_sliders(page):
    """To three tenths of the way, and returns their values."""
    for slider in page.locator("input[type=range]").all():
        slider.evaluate(
            "s => { s.value = 0.7 * s.min + 0.3 * s.max; s.dispatchEvent(new Event('input')) }"
        )
    return dict(page.evaluate("model.sliders.map((s, i) => [s.name, values[i]])"))


def assert_shows_predictions(page, model, accuracy):
    before, values, pde = page.evaluate(PICTURE), move_sliders(page), model._surrogate.pde
    assert page.evaluate(PICTURE) != before
    for names, axes, places, depths, mean, stddev in page.evaluate(RESULTS):
        x = {name: np.full(len(depths), values[name]) for name in pde.domain.names}
        x |= dict(zip(axes, np.reshape(places, (len(depths), -1)).T, strict=True))
        field, inside = (
            model.predict(x, {n: values[n] for n in pde.parameters}, outputs=names),
            np.array(depths) > 1e-3,
        )
        for own, expected in ((mean, field.mean), (stddev, field.stddev)):
            gaps = np.abs(np.reshape(own, expected[0].shape) - expected[0].numpy())[inside]
            assert (gaps.max(0) <= accuracy * field.mean[0].abs().amax(0).numpy()).all()


@pytest.mark.parametrize(
    "name",
    [
        "format-2-cuts",
        "format-2-fields",
        "format-3-taught",
        "format-4-basis",
        "format-4-projected",
        "format-4-part",
    ],
)
def test_moving_the_sliders_gives_predicts_numbers(opened, name):
    model = load(FIXTURES / name)
    assert_shows_predictions(opened(model), model, 1e-3 if name == "format-4-part" else 1e-4)


def test_a_polynomial_stands_for_a_slow_graph(opened, heat_basis, monkeypatch):
    monkeypatch.setattr(web_page, "_BEARABLE", 0)
    assert_shows_predictions(page := opened(heat_basis, x=[[0.5, 1]]), heat_basis, 1e-4)
    assert "A polynomial stands for" in page.inner_text(
        "aside"
    ) and "u(x=0.5, t=1)" in page.inner_text("table")


def test_a_displacement_shows_its_magnitude_its_peak_and_the_deformed_shape(opened, warped):
    caption = (page := opened(load(warped))).inner_text("figcaption")
    assert float(caption.split()[7]) == pytest.approx(2e-3, rel=0.01)
    assert caption.endswith("at x=2, y=1, z=1. Displacements are drawn \N{MULTIPLICATION SIGN} 50.")
    before = page.evaluate(PICTURE)
    page.locator("select").last.select_option("undeformed")
    assert page.evaluate(PICTURE) != before and page.inner_text("figcaption").endswith("z=1.")
    assert page.evaluate("[written(2.05e11, 15), earned(1.23456, 0.02)]") == ["2.05e11", "1.23"]


def test_a_solid_can_be_turned(opened, block):
    before, box = (page := opened(block)).evaluate(PICTURE), page.locator("canvas").bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 200)
    page.mouse.down()
    page.mouse.move(box["x"] + 280, box["y"] + 230, steps=3)
    assert page.evaluate(PICTURE) != before
    assert_shows_predictions(page, block, 1e-4)


def test_a_name_stays_text(opened, tmp_path):
    name = "</script><img src=x onerror=alert(1)>/*SCRIPT*/<!--.toml"
    model = load(FIXTURES / "format-4-basis")
    object.__setattr__(model._surrogate.pde, "name", name)
    page = opened(model)
    assert page.inner_text("h1") == name and not page.locator("img").count()


@pytest.mark.parametrize(
    "kind, counts, clicks",
    [
        # At first the block is seen from above, and from high x and low y.
        ("hexahedron", (2, 2, 2), {(300, 90): 2, (350, 330): 8, (230, 300): 4}),
        ("quad", (2, 2), {(350, 30): 1, (475, 280): 2}),
    ],
)
def test_a_click_on_a_face_gives_the_name_that_selects_it(browser, tmp_path, kind, counts, clicks):
    path = written(tmp_path / "a.vtu", kind, counts, lambda *x: [s * 2**k for k, s in enumerate(x)])
    problem = tmp_path / "<b>.toml"
    problem.write_text('geometry = "a.vtu"\nfields = ["T"]\nequations = ["laplacian(T) = 1"]')
    rgnp(["check", str(problem), "--plot", str(tmp_path / "faces.html")])
    page = browser.new_context(offline=True).new_page()
    page.goto((tmp_path / "faces.html").as_uri())
    assert page.locator("h1").inner_text() == "<b>.toml"
    for (x, y), area in clicks.items():
        page.locator("canvas").click(position={"x": x, "y": y})
        keys = tomllib.loads(page.locator("#entry").inner_text())
        assert sizes(mesh_of(path, **keys))["chosen"] == pytest.approx(area)
    page.locator("canvas").click(position={"x": 690, "y": 5})
    assert page.locator("#picked").inner_text() == "No face is chosen."
    page.context.close()
