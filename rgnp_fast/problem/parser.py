"""The expression language. Text is matched against an allow-list, and never executed.

Derivatives are kept as they were written, dx(k * dx(T)), since that form says what is conserved
across a jump. `Scope.expanded` carries them out.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

from ..errors import suggest, warn
from ..geometry.boundary import Boundary, Plane, plane
from ..geometry.regions import MOST_VERTICES, Region, below_zero, polygon
from ..symbolic import graph
from ..symbolic.graph import ONE, Expr, apply, number
from ..symbolic.jets import MAX_ORDER
from ..symbolic.switches import switches
from ..symbolic.variables import FIELD, PARAMETER, axes_of, depends_on
from . import vectors
from .integrals import extent_on_part, integral_of, over_pieces, size_of
from .scope import REST, MovingPlace, Outline, Scope, Value
from .terms import (
    AT_POINT,
    EXTREMES,
    INTEGRAL,
    NORMAL,
    SUM,
    Integral,
    IntegralTerm,
    field_terms,
    integral_terms,
    normal,
    placed,
    with_integrands,
    with_normal,
)
from .tokens import Token, Tokens
from .vectors import Array, Shaped, ShapeError, Space, mapped

MAX_DEGREE = 64
MAX_OPERATIONS = 20_000  # in one expression, once definitions and derivatives are written out
MAX_WORK = 300_000  # the same count, summed over every step of reading one problem
# A user cannot declare these names. Any other built-in gives way to a user's own.
RESERVED = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs", "erf"}
RESERVED |= {"softplus", "chebyshev", "pi"}
_OF_ONE = RESERVED - {"chebyshev", "pi"} | {"step", "sign", "atan", "asin", "acos", "erfc", "delta"}
_OF_MANY = ("min", "max")
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_COMPARISONS = ("<", "<=", ">", ">=")
ON_FACE = 1e-6  # a place this close to a face, in unit coordinates, is on it


class Parser(Tokens):
    """Reads one line, by recursive descent.

    Args:
        places: whether the text may use them, as a condition or an output may.
    """

    def __init__(
        self, text: object, where: str, scope: Scope, places: bool = False, is_output: bool = False
    ) -> None:
        super().__init__(text, where)
        self.scope, self.places, self.is_output = scope, places, is_output
        self.special: dict[str, Callable[[Token], Value]] = {
            "chebyshev": self.chebyshev,
            "where": self.choice,
            "polygon": self.polygon,
            **dict.fromkeys((SUM, "mean", *EXTREMES), self.integral),
            **dict.fromkeys([*vectors.OF_ARRAYS, *vectors.OVER_SPACE], self.of_vectors),
            "normal": self.normal,
            "dn": self.normal_derivative,
            "atan2": lambda name: self.operate(name, "atan2", *self.arguments(name, 2)),
            "log10": lambda name: (
                self.operate(name, "log", *self.arguments(name, 1)) / math.log(10)
            ),
        }

    # Whole lines

    def definition(self) -> Value:
        result = self.disjunction()
        self.expect("")
        if isinstance(result, Region):
            return result
        return mapped(lambda entry: self.bounded(entry, self.tokens[0]), result)

    def expression(self) -> Expr:
        """A whole line, with its derivatives carried out."""
        return self.expanded(self.number(self.definition()), self.tokens[0])

    def output(self) -> Shaped:
        """The same, of any shape."""
        return mapped(lambda e: self.expanded(e, self.tokens[0]), self.shaped(self.definition()))

    def region(self) -> Region:
        result = self.test(self.disjunction)
        self.expect("")
        self.bounded(result.level, self.tokens[0])
        return result

    def sides(self) -> Shaped:
        """Left side minus right side, as written."""
        left, _, right = self.shaped(self.sum()), self.expect("=", "=="), self.shaped(self.sum())
        with self.fitting(self.tokens[0]):
            return vectors.paired(
                lambda a, b: self.bounded(a - b, self.tokens[0]), left, right, "the two sides"
            )

    def equation(self) -> Shaped:
        result = self.sides()
        self.expect("")
        return result

    def condition(self) -> tuple[Shaped, Region | None]:
        """A condition's residual, and the test after `if`."""
        residual = mapped(lambda entry: self.expanded(entry, self.tokens[0]), self.sides())
        if self.accept("if"):
            return residual, self.region()
        self.expect("")
        return residual, None

    # Limits

    def bounded(self, result: Expr, first: Token) -> Expr:
        try:
            size = len(graph.ordered([self.scope.expanded(result)]))
        except graph.TooLarge:
            size = graph.MAX_NODES
        self.scope.work += size
        if size > MAX_OPERATIONS or self.scope.work > MAX_WORK:
            limits = f"{MAX_OPERATIONS:,} operations in one expression and {MAX_WORK:,} in all"
            self.fail(f"this grows past the limit of {limits}", first, True)
        return result

    def expanded(self, written: Expr, first: Token) -> Expr:
        derivatives = [n for n in graph.ordered([self.bounded(written, first)]) if n.op == "along"]
        if any(node.op == "delta" for node in graph.ordered(derivatives)):
            self.fail("only an equation may differentiate a delta", first, True)
        return self.scope.expanded(written)

    def operate(self, first: Token, op: str, *args: Expr) -> Expr:
        if op == "div" and args[1] is graph.ZERO:
            self.fail("division by zero", first, True)
        if op == "sqrt" or (op == "pow" and args[1] is number(0.5)):
            square = args[0]
            if square.op == "mul" and square.args[0] is square.args[1]:
                return apply("abs", square.args[0])  # so that its kink is seen
        result = apply(op, *args)
        if any(n.op == "number" and not math.isfinite(n.value) for n in (result, *result.args)):
            self.fail("this is not a finite real number", first, True)
        return result

    # Shapes

    @contextmanager
    def fitting(self, first: Token) -> Iterator[None]:
        """Points at what has been read since `first`, if shapes do not fit."""
        try:
            yield
        except ShapeError as error:
            self.fail(str(error), first, True)

    @staticmethod
    def shaped(value: Value) -> Shaped:
        return value.indicator if isinstance(value, Region) else value

    def number(self, value: Value) -> Expr:
        if isinstance(shaped := self.shaped(value), Array):
            advice = "take an entry, as in U[0], or its norm"
            last = self.tokens[self.index - 1]
            self.fail(f"a scalar is needed here, not {vectors.described(shaped)}; {advice}", last)
        return shaped

    def bracketed(self, first: Token) -> Array:
        rows = [self.shaped(self.disjunction())]
        while self.accept(","):
            rows.append(self.shaped(self.disjunction()))
        self.expect("]")
        with self.fitting(first):
            return vectors.literal(rows)

    def entry(self, base: Shaped, first: Token) -> Shaped:
        index: list[int] = []
        while not index or self.accept(","):
            if not (text := self.next.text).isdecimal() or len(text) > 3:
                self.fail("an index is a whole number, from 0")
            index.append(int(self.expect(text).text))
        self.expect("]")
        with self.fitting(first):
            return vectors.at(base, *index)

    def space(self, name: Token) -> Space:
        if not (axes := self.scope.space) and name.text != "dot":
            self.fail(f"{name.text} needs a coordinate of space, and there is only time", name)
        derivative = partial(self.differentiate, token=name)
        radius = self.scope.position(axes[0]) if self.scope.symmetry else ONE
        return Space(axes, derivative, self.scope.symmetry, radius)

    def of_vectors(self, name: Token) -> Shaped:
        if name.text in vectors.OF_ARRAYS:
            count, function = vectors.OF_ARRAYS[name.text]
        else:
            count, function = vectors.OVER_SPACE[name.text], getattr(self.space(name), name.text)
        arguments = self.shaped_arguments(name, count)
        with self.fitting(name):
            return mapped(lambda entry: self.bounded(entry, name), function(*arguments))

    # Tests

    def test(self, rule: Callable[[], Value]) -> Region:
        return self.as_test(self.next, rule())

    def as_test(self, first: Token, value: Value) -> Region:
        if not isinstance(value, Region):
            self.fail("expected a test, such as x < 1", first, True)
        return value

    def disjunction(self) -> Value:
        first, result = self.next, self.conjunction()
        while self.next.text == "or":
            left, _ = self.as_test(first, result), self.accept("or")
            result = left | self.test(self.conjunction)
        return result

    def conjunction(self) -> Value:
        first, result = self.next, self.comparison()
        while self.next.text == "and":
            left, _ = self.as_test(first, result), self.accept("and")
            result = left & self.test(self.comparison)
        return result

    def comparison(self) -> Value:
        if "not" not in self.scope.names and self.accept("not"):
            with self.nested():
                return ~self.test(self.comparison)
        first, left = self.next, self.sum()
        result = None
        while sign := self.accept(*_COMPARISONS):  # a chain such as 0 < x < 1 is two inequalities
            a, b = self.number(left), self.number(left := self.sum())
            level = self.expanded(a - b if "<" in sign.text else b - a, first)
            region = below_zero(level, "=" not in sign.text)
            result = region if result is None else result & region
        return left if result is None else result

    # Arithmetic

    def chain(self, operand: Callable[[], Value], *marks: str) -> Value:
        first, result = self.next, operand()
        while mark := self.accept(*marks):
            pair = self.shaped(result), self.shaped(operand())
            with self.fitting(first):
                operation = partial(self.operate, first, _ARITHMETIC[mark.text])
                result = vectors.arithmetic(mark.text, operation, *pair)
        return result

    def sum(self) -> Value:
        return self.chain(lambda: self.chain(self.signed, "*", "/"), "+", "-")

    def signed(self) -> Value:
        with self.nested():
            if sign := self.accept("+", "-"):
                factor = -1 if sign.text == "-" else 1
                return mapped(lambda entry: entry * factor, self.shaped(self.signed()))
            first, base = self.next, self.atom()
            while self.accept("["):
                base = self.entry(self.shaped(base), first)
            if self.next.text == "(":
                base = self.at_place(self.shaped(base), first)
            while self.accept("["):
                base = self.entry(self.shaped(base), first)
            if self.accept("^", "**"):
                return self.operate(first, "pow", self.number(base), self.number(self.signed()))
            return base

    def atom(self) -> Value:
        token = self.next
        if self.accept("("):
            result = self.disjunction()
            self.expect(")")
            return result
        if self.accept("["):
            return self.bracketed(token)
        if token.kind not in ("name", "number"):
            self.fail(
                f"unexpected '{token.text}'" if token.text else "the expression ends too soon"
            )
        self.index += 1
        if token.kind == "number":
            return self.operate(token, "mul", ONE, number(float(token.text)))
        if token.text in self.scope.names:
            return self.scope.names[token.text]
        if token.text in self.scope.cuts and self.next.text != "(":
            return self.scope.cuts[token.text]
        return number(math.pi) if token.text == "pi" else self.call(token)

    # Calls

    def arguments(self, name: Token, count: int | None) -> list[Expr]:
        return list(map(self.number, self.shaped_arguments(name, count)))

    def shaped_arguments(self, name: Token, count: int | None) -> list[Shaped]:
        """A call's arguments, up to the closing bracket. With no count, there are two or more."""
        arguments = [self.shaped(self.disjunction())]
        while self.accept(","):
            arguments.append(self.shaped(self.disjunction()))
        self.expect(")")
        if len(arguments) != (count or max(2, len(arguments))):
            self.fail(f"{name.text} takes {count or '2 or more'} argument(s)", name, True)
        return arguments

    def call(self, token: Token) -> Value:
        name, scope = token.text, self.scope
        derivatives = [f"d{c}" for c in scope.domain]
        callable_names = [*scope.tables, *derivatives, *self.special, *sorted(_OF_ONE), *_OF_MANY]
        if name in scope.later:
            self.fail(f"'{name}' is used before it is defined", token)
        if name not in [*scope.tables, *derivatives] and not self._is_component(name):
            if name == "identity":
                return self.space(token).identity()
            if name == "normal":
                return vectors.array(map(normal, self.space(token).axes))
        if name not in callable_names:
            hint = suggest(name, [*scope.names, *callable_names, "pi", "identity"])
            self.fail(f"unknown name '{name[:60]}'.{hint if 'mean' in hint else ''}", token)
        self.expect("(")
        if name in scope.tables:
            return graph.lookup(scope.tables[name], *self.arguments(token, 1))
        if name in derivatives:
            along = partial(self.differentiate, axis=derivatives.index(name), token=token)
            return mapped(along, *self.shaped_arguments(token, 1))
        if name in self.special:
            return self.special[name](token)
        start = self.index
        result, *others = self.arguments(token, None if name in _OF_MANY else 1)
        if others and self.is_output and depends_on(FIELD, result):
            self._check_pointwise(token, self.tokens[start : self.index])
        for other in others:
            result = self.operate(token, name, result, other)
        if name == "delta" and (depends_on(FIELD, result) or not axes_of(result)):
            self.fail("a delta is of coordinates and parameters, and never of a field", token, True)
        return result if others else self.operate(token, name, result)

    def _is_component(self, name: str) -> bool:
        """Whether this begins normal(x), and not the vector or its value at a place."""
        inside = self.ahead(1).text
        is_place = (
            self.ahead(2).text == "=" or self.scope.is_boundary(inside) or self._is_rest(inside)
        )
        return name == "normal" and self.next.text == "(" and not is_place

    def _is_rest(self, word: str) -> bool:
        return word == REST and not any(
            REST in names for names in (self.scope.edges, self.scope.domain)
        )

    def _check_pointwise(self, name: Token, inside: list[Token]) -> None:
        """max(T, x, y) compares numbers point by point, which is seldom what was meant."""
        last, meant = inside[-2].text, f"{name.text}imum"
        said = f"{name.text} compares its arguments point by point. For the extreme over"
        if inside[-3].text == "," and last in self.scope.edges:
            self.fail(f"{said} a cut's edge, write {meant}(..., {last})", name, True)
        if inside[-3].text == "," and last in self.scope.domain:
            warn(f"{self.where}: {said} the domain, write {meant}(...) or {meant}(..., {last})")

    def chebyshev(self, name: Token) -> Expr:
        degree, x = self.arguments(name, 2)
        if degree.op != "number" or degree.value not in range(MAX_DEGREE + 1):
            self.fail(f"the degree must be a whole number up to {MAX_DEGREE}", name, True)
        low, high = ONE, x
        for _ in range(int(degree.value)):
            low, high = high, 2 * x * high - low
        return self.bounded(low, name)

    def choice(self, name: Token) -> Shaped:
        test, _ = self.test(self.disjunction), self.expect(",")
        a, _, b = self.shaped(self.disjunction()), self.expect(","), self.shaped(self.disjunction())
        self.expect(")")
        with self.fitting(name):
            return vectors.paired(partial(graph.where, test.indicator), a, b, "the two choices")

    def polygon(self, name: Token) -> Region:
        x, _, y = self.number(self.sum()), self.expect(","), self.number(self.sum())
        corners: list[tuple[Expr, Expr]] = []
        while self.accept(","):
            first = self.expect("(")
            a, b = self.arguments(first._replace(text="a vertex"), 2)
            if axes_of(a, b) or depends_on(FIELD, a, b):
                self.fail("a vertex is made of numbers and parameters", first, True)
            if len(corners) > MOST_VERTICES:
                break
            if corners[-1:] != [(a, b)]:
                corners.append((a, b))
        if len(corners) > 1 and corners[0] == corners[-1]:
            corners.pop()  # it was closed by hand
        if not 3 <= len(corners) <= MOST_VERTICES:
            self.fail(f"a polygon has from 3 vertices to the limit of {MOST_VERTICES}", name)
        self.expect(")")
        self.scope.outlines.append(Outline(self.where, corners))
        region = polygon(self.expanded(x, name), self.expanded(y, name), corners)
        self.bounded(region.level, name)
        return region

    def differentiate(self, argument: Expr, axis: int, token: Token) -> Expr:
        if any(term.place for term in field_terms(argument)):
            message = f"differentiate first and place after, as in {token.text}(u)(x=0)"
            self.fail(message, token, True)
        if depends_on(INTEGRAL, argument) or depends_on(NORMAL, argument):
            self.fail("an integral or a normal cannot be differentiated", token, True)
        if any(n.op in ("step", "sign") and depends_on(FIELD, n) for n in switches(argument)):
            self.fail(
                "a test on a field cannot stand under a derivative, since its jump would move with "
                "the solution. For where(T > c, a, b), write the smooth form "
                "b + (a - b) * (1 + tanh((T - c) / width)) / 2",
                token,
                True,
            )
        written = graph.unexpanded(self.bounded(argument, token), axis) / self.scope.lengths[axis]
        result = self.scope.expanded(self.bounded(written, token))
        if any(len(term.axes) > MAX_ORDER for term in field_terms(result)):
            self.fail(f"a field's derivatives are limited to order {MAX_ORDER}", token, True)
        return written

    def axis(self) -> int:
        names = list(self.scope.domain)
        token = self.accept(*names)
        if token is None:
            self.fail(f"expected a coordinate.{suggest(self.next.text, names)}")
        return names.index(token.text)

    def normal(self, name: Token) -> Expr:
        axis, _ = self.axis(), self.expect(")")
        return normal(axis)

    def normal_derivative(self, name: Token) -> Shaped:
        def of_scalar(entry: Expr) -> Expr:
            axes = range(len(self.scope.domain))
            return graph.total(normal(a) * self.differentiate(entry, a, name) for a in axes)

        return mapped(of_scalar, *self.shaped_arguments(name, 1))

    def _extent(self, name: Token) -> Integral:
        """What follows an integrand: some coordinates, a boundary, a region, or for all of space, nothing."""
        scope = self.scope
        whole = Integral(
            ONE, tuple(scope.space or [0]), None, name.text if name.text in EXTREMES else SUM
        )
        if self.next.text == ")":
            return whole
        self.expect(",")
        if edge := self.accept(*scope.edges):
            return replace(whole, edge=scope.edges[edge.text])
        if region := self.accept(*scope.regions):
            return replace(whole, within=scope.regions[region.text])
        if self.next.text not in scope.domain:
            hint = suggest(
                self.next.text, [*scope.domain, *scope.edges, *scope.pieces, *scope.regions]
            )
            self.fail(f"expected a coordinate, a boundary or a region.{hint}")
        axes = [self.axis()]
        while self.accept(","):
            axes.append(self.axis())
        if len(set(axes)) < len(axes):
            self.fail("a coordinate is given twice", name, True)
        return replace(whole, axes=tuple(sorted(axes)))

    def integral(self, name: Token) -> Shaped:
        """Reads an integral, a mean, a maximum or a minimum."""
        first, integrand = self.next, self.shaped(self.disjunction())
        if name.text in EXTREMES:
            self.number(integrand)
        integrand = mapped(lambda entry: self.expanded(entry, first), integrand)
        if self.next.text == "," and self.ahead(1).text in self.scope.pieces:
            return self._over_pieces(name, integrand)
        written, _ = self._extent(name), self.expect(")")
        if name.text in EXTREMES and not self.is_output:
            self.fail(f"{name.text} belongs in an output", name, True)
        every = vectors.entries(integrand).values()
        if any(node.op == "delta" for node in graph.ordered(every)):
            self.fail("for the value at a point, write a place, as u(x=0), not a delta", name, True)
        places = {term.place for term in field_terms(*every)}
        place = places.pop() if len(places) == 1 else None
        if (extent := extent_on_part(written, place, self.scope)) is None:
            self.fail(
                "on a part, name a boundary or a region, or leave the coordinates out for all of it",
                name,
                True,
            )
        integrals = mapped(lambda entry: integral_of(entry, extent, place, self.scope), integrand)
        if name.text == "mean":
            integrals = mapped(lambda e: e / size_of(extent, place, self.scope), integrals)
        if self.is_output:
            return integrals
        integrals, is_left = self._worked_out(integrals)
        if extent.within and is_left:
            self.fail("in a condition, write the region as integral(where(NAME, f, 0))", name, True)
        return integrals

    def _worked_out(self, integrals: Shaped) -> tuple[Shaped, bool]:
        """With their values in place if they involve no field; and whether any integral is left."""
        if not field_terms(*with_integrands(*vectors.entries(integrals).values())):
            integrals = mapped(self.scope.with_known_integrals, integrals)
        return integrals, bool(integral_terms(*vectors.entries(integrals).values()))

    def _over_pieces(self, name: Token, integrand: Shaped) -> Shaped:
        _, word, _ = self.expect(","), self.expect(*self.scope.pieces).text, self.expect(")")
        pieces = self.scope.pieces[word]
        integrals = mapped(lambda e: over_pieces(name.text, e, pieces, self.scope), integrand)
        if self.is_output:
            return integrals
        integrals, is_left = self._worked_out(integrals)
        if name.text in EXTREMES or (is_left and any(piece.region for piece in pieces)):
            self.fail(
                f"this belongs in an output, unless {word} is made of whole faces", name, True
            )
        return integrals

    # Places

    def at_place(self, base: Shaped, first: Token) -> Shaped:
        inside, every = self.ahead(1).text, vectors.entries(base).values()
        is_place = (
            self.ahead(2).text == "=" or self.scope.is_boundary(inside) or self._is_rest(inside)
        )
        has_field = field_terms(*every) or integral_terms(*every)
        if not is_place and not (has_field and self.ahead(1).kind == "name"):
            self.fail("unexpected '(' (write * to multiply)")
        if not self.places:
            c = self.ahead(1).text if self.ahead(1).text in self.scope.domain else "x"
            self.fail(
                "write a field alone, as u; only a condition or an output gives it a place. To use a "
                f"face's value in an equation, add a field g with the equation d{c}(g) = 0, and a "
                f"condition such as g({c}=1) = d{c}(u)({c}=1)"
            )
        base = mapped(lambda entry: self.expanded(entry, first), base)
        (place, moving) = self.place()

        def there(entry: Expr) -> Expr:
            already = [term.place for term in field_terms(entry) if term.place]
            if not all(isinstance(p, Plane) and isinstance(place, Plane) for p in already):
                self.fail("this already has a place", first, True)
            if place.pins or not moving:
                entry = placed(with_normal(entry, place, self.scope.lengths), place)
            if not moving:
                return entry
            return IntegralTerm(
                Integral(entry, tuple(moving), None, AT_POINT, tuple(moving.values()))
            ).symbol

        return mapped(there, base)

    def place(self) -> tuple[Boundary, dict[int, Expr]]:
        """What is fixed of a place; and by axis, the unit positions that move with the parameters."""
        opening = self.expect("(")
        cuts, names = list(self.scope.edges), list(self.scope.domain)
        if self._is_rest(self.next.text):
            if self.scope.rest is None:
                self.fail("'rest' is a place only in a condition")
            self.expect(REST), self.expect(")")
            return self.scope.rest, {}
        if word := self.accept(*self.scope.pieces):
            if self.is_output or self.scope.piece is None:
                self.fail(f"a boundary is no one point: write integral(..., {word.text})", word)
            self.expect(")")
            return self.scope.piece, {}
        if cut := self.accept(*cuts):
            self.expect(")")
            return self.scope.edges[cut.text], {}
        pins: dict[int, float | Expr] = {}
        while not pins or self.accept(","):
            token = self.accept(*names)
            if token is None:
                hint = suggest(self.next.text, [*names, *cuts, *self.scope.pieces, REST])
                self.fail(
                    f"expected a place, such as ({names[0]}=0) or the name of a cut or a boundary.{hint}"
                )
            if names.index(token.text) in pins:
                self.fail(f"{token.text} is given twice", token)
            self.expect("=")
            pins[names.index(token.text)] = self.position(token)
        self.expect(")")
        fixed = {axis: at for axis, at in pins.items() if isinstance(at, float)}
        moving = {axis: at for axis, at in sorted(pins.items()) if isinstance(at, Expr)}
        if (
            self.scope.in_plane
            and len(fixed) == 1
            and not self.is_output
            and self.scope.time not in fixed
        ):
            if (surface := self.scope.in_plane(*next(iter(fixed.items())))) is None:
                self.fail(
                    "no outer facet of the part lies in this plane for all of the prior",
                    opening,
                    True,
                )
            return surface, {}
        return plane(fixed) if fixed else Plane(()), moving

    def position(self, name: Token) -> float | Expr:
        """A position along the coordinate of this name, from 0 to 1."""
        first, value = self.next, self.number(self.sum())
        low, high = self.scope.domain[name.text]
        if value.op != "number":
            if not self.is_output or any(s.value[0] != PARAMETER for s in graph.symbols([value])):
                self.fail(
                    "a place must be a fixed number; in an output, it may use parameters",
                    first,
                    True,
                )
            self.scope.moving_places.append(
                MovingPlace(self.where, name.text, (value - low) / (high - low))
            )
            return self.scope.moving_places[-1].position
        unit = (value.value - low) / (high - low)
        if not -ON_FACE < unit < 1 + ON_FACE:
            self.fail(f"outside the domain, where {name.text} is {low:g} to {high:g}", name, True)
        return float(round(unit) if abs(unit - round(unit)) < ON_FACE else unit)
