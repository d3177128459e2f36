"""Plain `torch.nn.Module`s. They need no `Problem`, and work in anyone's training loop."""

from .elbo import ELBO
from .emulator import Emulator
from .gaussian import Gaussian
from .geometry import Geometry
from .gicnet import GICNet
from .jets import Jet, jet
from .mixture import Mixture
from .readings import Scaling, Sensors

__all__ = [
    "ELBO",
    "Emulator",
    "GICNet",
    "Gaussian",
    "Geometry",
    "Jet",
    "Mixture",
    "Scaling",
    "Sensors",
    "jet",
]
