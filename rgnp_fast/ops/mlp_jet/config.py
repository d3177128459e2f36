"""Back ends map a jet [S, I, P] and layers [in + 1, out], bias last, to a jet [S, O, P]."""

from typing import NamedTuple

from ...symbolic.jets import Layout, parse

MAX_LAYERS = 33


class Config(NamedTuple):
    """What a call of `mlp_jet` fixes, beside its tensors."""

    layout: Layout
    passive: int = 0  # this many last outputs read the hidden layers, but send them no gradient
    rows: bool = False  # jets are [P, I] and [P, O] instead: values alone, a row per point

    @property
    def key(self) -> str:
        return f"{self.passive} {int(self.rows)} {self.layout.key}"

    @staticmethod
    def parse(key: str) -> "Config":
        passive, rows, layout = key.split(" ", 2)
        return Config(parse(layout), int(passive), rows == "1")
