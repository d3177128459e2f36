import math

import torch
from torch import Tensor

from ..dispatch import transforming


def refuse_diagonal(diag: Tensor) -> None:
    raise ValueError(f"cov_diag must be positive, but holds {diag[diag <= 0].min().item():g}")


def apply(config: object, value: Tensor, loc: Tensor, factor: Tensor, diag: Tensor) -> Tensor:
    readable = diag.is_cpu and not torch.compiler.is_compiling() and not transforming()
    if readable and (diag <= 0).any():
        refuse_diagonal(diag)
    root = diag.double().sqrt()
    gap = ((value.double() - loc.double()) / root)[..., None]
    whitened = factor.double() / root[..., None]
    identity = torch.eye(factor.shape[-1], dtype=torch.float64, device=factor.device)
    cholesky = torch.linalg.cholesky_ex(identity + whitened.mT @ whitened).L
    latent = torch.cholesky_solve(whitened.mT @ gap, cholesky)
    # Woodbury's form subtracts two nearly equal sums when the diagonal is tiny; this one only adds.
    quadratic = (gap - whitened @ latent).square().sum((-2, -1)) + latent.square().sum((-2, -1))
    half_log_det = root.log().sum(-1) + cholesky.diagonal(0, -2, -1).log().sum(-1)
    constant = value.shape[-1] * math.log(2 * math.pi)
    return (-0.5 * (quadratic + constant) - half_log_det).to(value.dtype)
