"""Back ends map a jet [S, I, P] and layers [in + 1, out], bias last, to a jet [S, O, P]."""

from typing import NamedTuple

from ...symbolic.jets import Layout, parse

MAX_LAYERS = 33
ACTIVATIONS = ("silu", "tanh", "sin", "gelu")  # in the order of csrc/kernels.h


def check_activation(name: str) -> None:
    if name not in ACTIVATIONS:
        raise ValueError(f"unknown activation {name!r}; choose from {', '.join(ACTIVATIONS)}")


class Config(NamedTuple):
    """What a call of `mlp_jet` fixes, beside its tensors."""

    layout: Layout
    passive: int = 0  # this many last outputs read the hidden layers, but send them no gradient
    rows: bool = False  # jets are [P, I] and [P, O] instead: values alone, a row per point
    activation: str = "silu"

    @property
    def key(self) -> str:
        return f"{self.passive} {int(self.rows)} {self.activation} {self.layout.key}"

    @property
    def for_kernel(self) -> tuple[object, ...]:
        """As the C++ kernel takes it."""
        return *self.layout.chain_table, ACTIVATIONS.index(self.activation), self.passive

    @staticmethod
    def parse(key: str) -> "Config":
        passive, rows, activation, layout = key.split(" ", 3)
        return Config(parse(layout), int(passive), rows == "1", activation)
