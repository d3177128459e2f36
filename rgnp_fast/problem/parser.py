"""The expression language. Text is tokenised against an allow-list, and never executed."""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from ..errors import ProblemError, suggest
from ..geometry.boundary import Boundary, Edge, Face, plane
from ..symbolic import graph
from ..symbolic.calculus import along
from ..symbolic.graph import ONE, Expr, apply, number
from ..symbolic.jets import MAX_ORDER
from .terms import field_terms, placed

MAX_LENGTH = 10_000
MAX_NESTING = 64
MAX_DEGREE = 64
MAX_OPERATIONS = 20_000  # in one expression, once definitions and derivatives are written out
MAX_WORK = 300_000  # the same count, summed over every step of reading one problem
FUNCTIONS = "sin cos tan sinh cosh tanh exp log sqrt abs erf softplus".split()  # noqa: SIM905
RESERVED = {*FUNCTIONS, "chebyshev", "pi"}

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<mark>\*\*|<=|>=|==|[-+*/^(),=<>])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans("−–×·⋅", "--***")
_BINARY = {"+": "add", "-": "sub", "*": "mul", "/": "div"}


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def point_at(where: str, text: str, message: str, start: int = 0, end: int = 0) -> ProblemError:
    first = max(0, start - 60)
    shown = re.sub(r"\s", " ", text[first : first + 120])
    carets = "^" * max(1, min(end or len(text), first + 120) - start)
    return ProblemError(f"{where}: {message}\n    {shown}\n    {' ' * (start - first)}{carets}")


@dataclass
class Scope:
    """The names that an expression may use."""

    domain: Mapping[str, tuple[float, float]]
    names: dict[str, Expr] = field(default_factory=dict)
    cuts: dict[str, Expr] = field(default_factory=dict)
    later: set[str] = field(default_factory=set)
    work: int = 0


class Parser:
    def __init__(self, text: object, where: str, scope: Scope, sites: bool = False) -> None:
        if not isinstance(text, str):
            raise ProblemError(f"{where}: expected text in quotes, not {text!r:.60}")
        if len(text) > MAX_LENGTH:
            raise ProblemError(f"{where}: longer than the limit of {MAX_LENGTH:,} characters")
        self.text, self.where, self.scope, self.sites = text, where, scope, sites
        self.tokens = [
            Token(str(m.lastgroup), m[0].lstrip(), m.start(str(m.lastgroup)), m.end())
            for m in _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip())
        ] + [Token("end", "", len(text), len(text) + 1)]
        self.index = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def fail(self, message: str, first: Token | None = None, through: bool = False) -> NoReturn:
        first = first or self.next
        end = self.tokens[self.index - 1].end if through else first.end
        raise point_at(self.where, self.text, message, first.start, end)

    def accept(self, *texts: str) -> Token | None:
        token = self.next
        self.index += token.text in texts
        return token if token.text in texts else None

    def expect(self, *texts: str) -> Token:
        found = self.accept(*texts)
        if found is None:
            wanted = f"'{texts[0]}'" if texts[0] else "the end"
            hint = " (write * to multiply)" if self.next.kind in ("name", "number") else ""
            self.fail(f"expected {wanted}{hint}")
        return found

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested deeper than the limit of {MAX_NESTING}")
        yield
        self.depth -= 1

    def bounded(self, result: Expr, first: Token) -> Expr:
        try:
            size = len(graph.ordered([result]))
        except graph.TooLarge:
            size = graph.MAX_NODES
        self.scope.work += size
        if size > MAX_OPERATIONS or self.scope.work > MAX_WORK:
            limits = f"{MAX_OPERATIONS:,} operations in one expression and {MAX_WORK:,} in all"
            self.fail(f"this grows past the limit of {limits}", first, True)
        return result

    def operate(self, first: Token, op: str, *args: Expr) -> Expr:
        if op == "div" and args[1] is graph.ZERO:
            self.fail("division by zero", first, True)
        result = apply(op, *args)
        if any(n.op == "number" and not math.isfinite(n.value) for n in (result, *result.args)):
            self.fail("this is not a finite real number", first, True)
        return result

    def whole(self, rule: Callable[[], Expr]) -> Expr:
        result = rule()
        self.expect("")
        return self.bounded(result, self.tokens[0])

    def expression(self) -> Expr:
        return self.whole(self.sum)

    def equation(self) -> Expr:
        """Left side minus right side."""

        def sides() -> Expr:
            left = self.sum()
            self.expect("=", "==")
            return left - self.sum()

        return self.whole(sides)

    def region(self) -> Expr:
        """A function that is negative inside the region, and zero on its edge."""
        return self.whole(self.union)

    def union(self) -> Expr:
        result = self.intersection()
        while self.accept("or"):
            result = -_both(-result, -self.intersection())
        return result

    def intersection(self) -> Expr:
        result = None
        while result is None or self.accept("and"):
            left, sign = self.sum(), self.expect("<", "<=", ">", ">=")
            for _ in range(2):  # a chain such as 0 < x < 1 is two inequalities
                right = self.sum()
                level = left - right if "<" in sign.text else right - left
                result = level if result is None else _both(result, level)
                if self.next.text not in ("<", "<=", ">", ">="):
                    break
                left, sign = right, self.expect(self.next.text)
        return result

    def chain(self, operand: Callable[[], Expr], *marks: str) -> Expr:
        first, result = self.next, operand()
        while mark := self.accept(*marks):
            result = self.operate(first, _BINARY[mark.text], result, operand())
        return result

    def sum(self) -> Expr:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Expr:
        with self.nested():
            if sign := self.accept("+", "-"):
                return self.signed() * (-1 if sign.text == "-" else 1)
            first, base = self.next, self.atom()
            if self.next.text == "(":
                base = self.place(base, first)
            return (
                self.operate(first, "pow", base, self.signed()) if self.accept("^", "**") else base
            )

    def atom(self) -> Expr:
        token, scope = self.next, self.scope
        if self.accept("("):
            result = self.sum()
            self.expect(")")
            return result
        if token.kind not in ("name", "number"):
            self.fail(
                f"unexpected '{token.text}'" if token.text else "the expression ends too soon"
            )
        self.index += 1
        if token.kind == "number":
            return self.operate(token, "mul", ONE, number(float(token.text)))
        name = token.text
        if name in scope.names:
            return scope.names[name]
        if name == "pi":
            return number(math.pi)
        derivatives = [f"d{c}" for c in scope.domain]
        if name in scope.later:
            self.fail(f"'{name}' is used before it is defined", token)
        if name not in RESERVED and name not in derivatives and not (name == "dn" and self.sites):
            hint = suggest(name, [*scope.names, *derivatives, *sorted(RESERVED)])
            self.fail(f"unknown name '{name[:60]}'.{hint if 'mean' in hint else ''}", token)
        self.expect("(")
        first, argument = self.next, self.sum()
        if name == "chebyshev":
            if argument.op != "number" or argument.value not in range(MAX_DEGREE + 1):
                self.fail(f"the degree must be a whole number up to {MAX_DEGREE}", first, True)
            self.expect(",")
            x = self.sum()
            low, high = ONE, x
            for _ in range(int(argument.value)):
                low, high = high, 2 * x * high - low
            self.expect(")")
            return self.bounded(low, token)
        self.expect(")")
        if name in FUNCTIONS:
            return self.operate(token, name, argument)
        if any(term.place for term in field_terms(argument)):
            self.fail(f"differentiate first and place after, as in {name}(u)(x=0)", token, True)
        if name in derivatives:
            return self.differentiate(argument, derivatives.index(name), token)
        if self.next.text != "(":
            self.fail("a normal derivative needs its edge, as in dn(u)(hole)", token, True)
        site = self.site()
        normal = enumerate(self.normal(site, token))
        return placed(
            graph.total(n * self.differentiate(argument, a, token) for a, n in normal), site
        )

    def differentiate(self, argument: Expr, axis: int, token: Token) -> Expr:
        low, high = list(self.scope.domain.values())[axis]
        result = self.bounded(along([self.bounded(argument, token)], axis)[0] / (high - low), token)
        if any(len(term.axes) > MAX_ORDER for term in field_terms(result)):
            self.fail(f"a field's derivatives are limited to order {MAX_ORDER}", token, True)
        return result

    def normal(self, site: Boundary, token: Token) -> list[Expr]:
        """The unit normal that points out of the domain."""
        if not isinstance(site, Face | Edge):
            self.fail("a normal derivative belongs on a face or a cut", token, True)
        return site.normal([high - low for low, high in self.scope.domain.values()])

    def place(self, base: Expr, first: Token) -> Expr:
        terms = field_terms(self.bounded(base, first))
        if not terms or (self.tokens[self.index + 1].kind != "name" and not self.sites):
            self.fail("unexpected '(' (write * to multiply)")
        if not self.sites:
            self.fail("write a field alone, as u; only a condition gives it a place, as u(x=0)")
        if any(term.place for term in terms):
            self.fail("this already has a place")
        return placed(base, self.site())

    def site(self) -> Boundary:
        self.expect("(")
        cuts, names = list(self.scope.cuts), list(self.scope.domain)
        if cut := self.accept(*cuts):
            self.expect(")")
            return Edge(cut.text, self.scope.cuts[cut.text])
        pins: dict[int, float] = {}
        while not pins or self.accept(","):
            token = self.accept(*names)
            if token is None:
                hint = suggest(self.next.text, names + cuts)
                self.fail(f"expected a place, such as ({names[0]}=0) or a cut's name.{hint}")
            if names.index(token.text) in pins:
                self.fail(f"{token.text} is given twice", token)
            self.expect("=")
            first, value = self.next, self.sum()
            if value.op != "number":
                self.fail("a place must be a fixed number", first, True)
            low, high = self.scope.domain[token.text]
            unit = (value.value - low) / (high - low)
            if not -1e-6 < unit < 1 + 1e-6:
                self.fail(
                    f"outside the domain, where {token.text} is {low:g} to {high:g}", token, True
                )
            pins[names.index(token.text)] = float(
                round(unit) if abs(unit - round(unit)) < 1e-6 else unit
            )
        self.expect(")")
        return plane(pins)


def _both(a: Expr, b: Expr) -> Expr:
    """Negative just where both are, and smooth away from the corners (Rvachev's conjunction)."""
    return a + b + apply("sqrt", a * a + b * b + 1e-60)
