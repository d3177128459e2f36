"""A model as one HTML file, with a slider for each parameter.

Each panel holds the recorded graph of the model's own prediction. Where that would be too slow in a browser,
it holds a polynomial through the model's predictions instead, whose error joins the error bars.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..answers.inputs import scrambled
from ..errors import RgnpWarning, warn
from ..forward.model import ForwardModel
from ..forward.polynomial import Polynomial
from ..forward.verdict import Audit, percent
from ..problem.displacement import displacement_of
from ..problem.priors import Prior, Priors
from .graph import Graph, Unexportable
from .html import filled_page, packed
from .panels import Panel, panels_of
from .recording import record

_QUICK, _BEARABLE = 2.5e7, 3e8  # work of a graph; the first takes a browser about 40 ms
_FITTED = 768  # the most predictions that a polynomial is fitted to
_MOST_NUMBERS = 5e6  # in all of those predictions
_GOOD_FIT, _POOR_FIT = 1e-3, 0.02  # of the spread of the values
_KEPT, _KEPT_OF_STDDEV = 3e-6, 3e-3  # of a polynomial: a direction that is less is dropped
_MOST_ROWS = 200  # of a table at the user's points

Function = Callable[[Tensor], list[Tensor]]  # of the sliders' values [B, P + D]


def _ranges(model: ForwardModel) -> Priors:
    """The range of each slider."""
    priors = model.priors
    limits = (priors.physical(end.clamp(-1, 1)).tolist() for end in (priors.low, priors.high))
    ends = zip(*limits, priors.logarithmic, strict=True)
    of_parameters = [
        Prior("loguniform" if is_log else "uniform", low, high) for low, high, is_log in ends
    ]
    return Priors(
        of_parameters + [Prior("uniform", *bounds) for bounds in model.domain.bounds.values()]
    )


def _predicted(model: ForwardModel, panel: Panel, sliders: Tensor) -> list[Tensor]:
    x, params = panel.points(sliders).expand(len(sliders), -1, -1), sliders[:, : len(model.priors)]
    field = model.evaluate(x, params, panel.names)
    return [field.mean, field.stddev]


def _truncated(matrix: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """Two factors of it, without the directions that are smaller than this. The second is in single precision."""
    left, sizes, right = torch.linalg.svd(matrix, full_matrices=False)
    rank = max(1, int((sizes > least).sum()))
    return (left * sizes)[:, :rank], right[:rank].float().double()


def _fitted(
    model: ForwardModel, panel: Panel, ranges: Priors, centre: Tensor
) -> tuple[Function, float]:
    """A polynomial in the sliders that matter, and its error over the spread of the values."""
    shape, free = (panel.points(centre).shape[1], len(panel.names)), len(model.priors)
    count = int(np.clip(_MOST_NUMBERS / (2 * shape[0] * shape[1]), _FITTED // 8, _FITTED))
    # They are denser towards the ends, where a fit is worst.
    z = -(torch.pi * scrambled(count, len(ranges), 0)[0]).cos()
    z[:, [free + axis for axis in range(model.dims) if axis not in panel.held]] = 0
    sliders = ranges.physical(z)
    values = torch.cat(
        [torch.stack(_predicted(model, panel, some), 1) for some in sliders.split(64)]
    )
    if not values.isfinite().all():
        raise Unexportable(f"{panel.names[0]} is not finite for some of the sliders' values")
    units = values[:, 0].std((0, 1)) + 1e-9 * values[:, 0].abs().amax((0, 1)) + 1e-300
    scaled, level = (values - values.mean(0)) / units, values.mean(0)
    weights = torch.stack([torch.ones(shape), torch.zeros(shape)]).flatten()
    fit = Polynomial(sliders, scaled.flatten(1), weights)
    errors = fit.errors.view(2, *shape)[0]
    of_mean, of_stddev = fit.coefficients.chunk(2, 1)
    of_mean = _truncated(of_mean, _KEPT * torch.linalg.matrix_norm(of_mean, 2))
    of_stddev = _truncated(of_stddev, _KEPT_OF_STDDEV * (values[:, 1] / units).norm() / count**0.5)

    def function(sliders: Tensor) -> list[Tensor]:
        terms = fit.terms(sliders)
        mean, stddev = (
            (terms @ left @ right).view(1, *shape) * units + offset
            for (left, right), offset in zip((of_mean, of_stddev), level, strict=True)
        )
        return [mean, torch.hypot(stddev, errors * units)]

    return function, errors.square().mean(0).sqrt().max().item()


def _values_graph(
    model: ForwardModel, panel: Panel, ranges: Priors, centre: Tensor
) -> tuple[Graph, float]:
    """A graph of the mean and the deviation, and how far that is from the model."""
    exact: Graph | None = None
    _predicted(model, panel, centre)  # what a first call caches must not be recorded
    try:
        exact = record(partial(_predicted, model, panel), [centre], _BEARABLE)
        if exact.work <= _QUICK:
            return exact, 0.0
    except Unexportable:
        pass
    function, error = _fitted(model, panel, ranges, centre)
    if exact is not None and error > _GOOD_FIT:
        return exact, 0.0
    return record(function, [centre]), error


def _plain(graph: Graph) -> dict[str, Any]:
    nodes = [
        [*node[:3], packed(node.detail) if node.op == "constant" else node.detail]
        for node in graph.nodes
    ]
    return {"nodes": nodes, "outputs": graph.outputs}


def _described(model: ForwardModel, panel: Panel, ranges: Priors) -> dict[str, Any]:
    domain, centre = model.domain, ranges.physical(ranges.centre.new_zeros(1, len(ranges)))

    def places(sliders: Tensor) -> list[Tensor]:
        """The points, and how far inside the domain each is."""
        x, params = panel.points(sliders), sliders[:, : len(model.priors)]
        is_cut = panel.axes and set(domain.shaped_axes) <= {*panel.axes, *panel.held}
        levels = domain.boundaries.values() if is_cut else ()
        depths = [domain.distance(level, domain.to_unit(x), params) for level in levels]
        return [x[..., panel.axes], torch.stack([torch.ones_like(x[..., 0]), *depths]).amin(0)]

    values, error = _values_graph(model, panel, ranges, centre)
    places(centre)
    moving = displacement_of(model.pde) if panel.axes == domain.node_axes else None
    return {
        "kind": panel.kind,
        "names": panel.names,
        "vectors": [
            {
                "name": name,
                "columns": [*map(panel.names.index, entries)],
                "isDisplacement": name == moving,
            }
            for name, entries in model.pde.vectors.items()
            if panel.kind == "map" and set(entries) <= set(panel.names) and "," not in entries[0]
        ],
        "axes": [domain.names[axis] for axis in panel.axes],
        "isToScale": model.pde.time not in panel.axes,
        "values": _plain(values),
        "places": _plain(record(places, [centre])),
        "triangles": None if panel.triangles is None else packed(panel.triangles),
        "fitError": error,
    }


def page_of(model: ForwardModel, audit: Audit, x: Tensor | None, names: Sequence[str]) -> str:
    """With points x [N, D], it has a table of the values there too."""
    if x is not None and len(x) * len(names) > _MOST_ROWS:
        raise Unexportable(
            f"a page lists at most {_MOST_ROWS} values at given points; leave x out, or give fewer"
        )
    pde, ranges, panels = model.pde, _ranges(model), panels_of(model, names, x)
    with torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", RgnpWarning)
        described = [_described(model, panel, ranges) for panel in panels]
    if (error := max(panel["fitError"] for panel in described)) > _POOR_FIT:
        warn(
            f"the page holds a polynomial that is {percent(error)} off the model; its error bars include that"
        )
    shown = [*pde.parameters, *(pde.domain.names[axis] for panel in panels for axis in panel.held)]
    sliders = [
        {
            "name": name,
            "low": prior.a,
            "high": prior.b,
            "isLog": prior.logarithmic,
            "isShown": name in shown,
            "isTime": axis == pde.time,
        }
        for axis, (name, prior) in enumerate(
            zip([*pde.parameters, *pde.domain.names], ranges.each, strict=True), -len(pde.priors)
        )
    ]
    content = {
        "title": pde.name,
        "status": audit.status,
        "verdict": str(audit),
        "sliders": sliders,
        "panels": described,
    }
    return filled_page(content, "graph", "drawing", "page")
