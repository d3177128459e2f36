"""Plain `torch.nn.Module`s. They need no `Problem`, and work in anyone's training loop."""

from .elbo import ELBO
from .emulator import Emulator
from .gaussian import Gaussian
from .gicnet import GICNet
from .jet import Jet

__all__ = ["ELBO", "Emulator", "GICNet", "Gaussian", "Jet"]
