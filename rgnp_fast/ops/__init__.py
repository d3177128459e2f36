"""Tensors in, tensors out. Each op has a plain-torch reference and faster back ends."""

from .hard_boundary import hard_boundary
from .lowrank_log_prob import lowrank_log_prob
from .mlp_jet import mlp_jet
from .nw_project import nw_project

__all__ = ["hard_boundary", "lowrank_log_prob", "mlp_jet", "nw_project"]
