"""Reads a problem's outputs, and finds which columns make up a vector."""

from collections.abc import Mapping

import numpy as np

from ..errors import ProblemError
from ..symbolic.formula import evaluate
from ..symbolic.graph import Expr
from .conditions import (
    check_planes_only,
    check_resolved,
)
from .keys import Keys
from .parser import ON_FACE, Parser
from .scope import Scope
from .spikes import deltas
from .tokens import point_at
from .vectors import Array, entries, label

_MOST_COLUMNS = 256


def read_outputs(keys: Keys, name: str, scope: Scope) -> dict[str, Expr]:
    """A vector or a matrix gives one for each entry."""
    outputs = {}
    for key, text in keys["outputs"].items():
        where = f"{name}, output {key}"
        whole = Parser(text, where, scope, places=True, is_output=True).output()
        for index, output in entries(whole).items():
            check_resolved(output, where, text)
            check_planes_only(output, where, text)
            if deltas(output):
                raise point_at(where, text, "an output cannot hold a delta")
            outputs[key + label(index)] = output
        if len(outputs) > _MOST_COLUMNS:
            raise ProblemError(
                f"{where}: with their entries, the outputs pass the limit of {_MOST_COLUMNS}"
            )
        scope.names.setdefault(key, whole)  # later outputs may use it
    return outputs


def vectors_of(keys: Keys, scope: Scope, outputs: Mapping[str, Expr]) -> dict[str, list[str]]:
    """See `PDE.vectors`. Other things than fields, such as a 0, may stand beside them."""
    names, vectors = {scope.names[field]: field for field in keys["fields"]}, dict[str, list[str]]()
    for key in keys["define"]:
        if isinstance(value := scope.names[key], Array):
            parts = [entry for entry in entries(value).values() if entry.op != "number"]
            if parts and all(entry in names for entry in parts) and key not in keys["outputs"]:
                vectors[key] = list(dict.fromkeys(names[entry] for entry in parts))
    for column in (column for column in outputs if "[" in column):
        vectors.setdefault(column.partition("[")[0], []).append(column)
    return vectors


def check_moving_places(scope: Scope, params: np.ndarray) -> None:
    for place in scope.moving_places:
        (positions,) = evaluate([place.position], lambda symbol: params[:, symbol.value[1]])
        if not (np.abs(positions - 0.5) < 0.5 + ON_FACE).all():
            raise ProblemError(
                f"{place.where}: for some of the prior, this place's {place.name} is outside the domain"
            )
