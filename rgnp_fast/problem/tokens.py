"""Splits one line of a problem into tokens, and points at mistakes in it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, NoReturn

from ..errors import ProblemError

MAX_LENGTH = 10_000
MAX_NESTING = 64
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*)|(?P<mark>\*\*|<=|>=|==|[-+*/^(),=<>[\]])|(?P<other>\S))"
)
_TYPOGRAPHY = str.maketrans("−–×·⋅", "--***")


class Token(NamedTuple):
    """A number, a name or a mark, and where it stands in its line."""

    kind: str
    text: str
    start: int
    end: int


def point_at(where: str, text: str, message: str, start: int = 0, end: int = 0) -> ProblemError:
    """An error that shows a line, with carets under the mistake."""
    first = max(0, start - 60)
    shown = re.sub(r"\s", " ", text[first : first + 120])
    carets = "^" * max(1, min(end or len(text), first + 120) - start)
    return ProblemError(f"{where}: {message}\n    {shown}\n    {' ' * (start - first)}{carets}")


class Tokens:
    """A cursor over the tokens of one line."""

    def __init__(self, text: object, where: str) -> None:
        if not isinstance(text, str):
            raise ProblemError(f"{where}: expected text in quotes, not {text!r:.60}")
        if len(text) > MAX_LENGTH:
            raise ProblemError(f"{where}: longer than the limit of {MAX_LENGTH:,} characters")
        self.text, self.where = text, where
        self.tokens = [
            Token(str(m.lastgroup), m[0].lstrip(), m.start(str(m.lastgroup)), m.end())
            for m in _TOKEN.finditer(text.translate(_TYPOGRAPHY).rstrip())
        ] + [Token("end", "", len(text), len(text) + 1)]
        self.index = self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def ahead(self, count: int) -> Token:
        return self.tokens[min(self.index + count, len(self.tokens) - 1)]

    def fail(self, message: str, first: Token | None = None, through: bool = False) -> NoReturn:
        """Points at one token, or `through` everything that has been read since it."""
        first = first or self.next
        end = self.tokens[self.index - 1].end if through else first.end
        raise point_at(self.where, self.text, message, first.start, end)

    def accept(self, *texts: str) -> Token | None:
        token = self.next
        self.index += token.text in texts
        return token if token.text in texts else None

    def expect(self, *texts: str) -> Token:
        token = self.accept(*texts)
        if token is None:
            wanted = f"'{texts[0]}'" if texts[0] else "the end"
            hint = " (write * to multiply)" if self.next.kind in ("name", "number") else ""
            self.fail(f"expected {wanted}{hint}")
        return token

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            self.fail(f"nested deeper than the limit of {MAX_NESTING}")
        yield
        self.depth -= 1
