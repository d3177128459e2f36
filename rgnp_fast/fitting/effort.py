"""What training is reckoned to cost, which sets what an audit and teaching may spend."""

from ..surrogate.surrogate import Surrogate

_PER_STEP, _PER_PRODUCT = 2e-3, 1e-10  # seconds


def training_work(surrogate: Surrogate, steps: int | None = None) -> float:
    """The cost of training the network, in rough seconds of one core, as `solver.budget` counts work."""
    s, streams = surrogate.settings, len(surrogate.system.layout) * len(surrogate.system.members)
    products = streams * s.depth * s.width**2 * s.batch * s.points
    return (steps or s.steps) * (_PER_STEP + _PER_PRODUCT * products)
