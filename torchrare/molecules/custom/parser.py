"""The grammar of Lepton, the language of OpenMM's expressions.

    text     = sum (";" [name "=" sum])*     A name is known only to the left of its definition.
    sum      = product (("+" | "-") product)*
    product  = signed (("*" | "/") signed)*
    signed   = "-" signed | operand ["^" signed]
    operand  = number | name | name "(" sum ("," sum)* ")" | "(" sum ")"

A name is any run of characters other than spaces, operators, commas and brackets. No space may
stand between a function and its bracket.
"""

import math
import re
from typing import Protocol

_DEEPEST = 100  # Python's stack allows about twice this.
_SPACE = " \t\n\r\f\v"
_TOKEN = re.compile(
    r"(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"|(?P<sign>[-+*/^(),.])"
    r"|(?P<name>[^-+*/^(),\s]+\(?)",
    re.ASCII,
)


class ExpressionError(Exception):
    """What is wrong with an expression. The caller adds which one it is."""


class Receiver(Protocol):
    """Receives the parts of an expression from the leaves up, and gives each a number."""

    def number(self, value: float) -> int: ...

    def variable(self, name: str) -> int: ...

    def call(self, function: str, *arguments: int) -> int:
        """`function` is a name or an operator. A "-" with one argument negates."""


def parse(text: str, builder: Receiver) -> int:
    """Hand `text` to `builder`, and return the number of the whole."""
    main, *definitions = text.split(";")
    defined: dict[str, int] = {}
    for definition in reversed(definitions):
        if definition.strip(_SPACE):
            name, equals, formula = definition.partition("=")
            if not equals or not name.strip(_SPACE):
                raise ExpressionError("each part after a ';' must be name=formula")
            defined[name.strip(_SPACE)] = _Formula(formula, builder, defined).whole()
    return _Formula(main, builder, defined).whole()


class _Formula:
    """Recursive descent over one part of the text. Tokens are (kind, text), the next one last."""

    def __init__(self, text: str, builder: Receiver, defined: dict[str, int]) -> None:
        self._tokens = [(token.lastgroup, token.group()) for token in _TOKEN.finditer(text)][::-1]
        self._builder, self._defined, self._depth = builder, defined, 0

    def whole(self) -> int:
        result = self._sum()
        if self._tokens:
            raise self._expected("an operator")
        return result

    def _sum(self) -> int:
        result = self._product()
        while operator := self._take("+", "-"):
            result = self._builder.call(operator, result, self._product())
        return result

    def _product(self) -> int:
        result = self._signed()
        while operator := self._take("*", "/"):
            result = self._builder.call(operator, result, self._signed())
        return result

    def _signed(self) -> int:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise ExpressionError(
                f"it is nested more than {_DEEPEST} deep, so name its inner parts after a ';'"
            )
        if self._take("-"):
            result = self._builder.call("-", self._signed())
        else:
            result = self._operand()
            if self._take("^"):
                result = self._builder.call("^", result, self._signed())
        self._depth -= 1
        return result

    def _operand(self) -> int:
        if self._take("("):
            return self._closed(self._sum())
        if not self._tokens or self._tokens[-1][0] == "sign":
            raise self._expected("a number, a name or '('")
        kind, text = self._tokens.pop()
        if kind == "number":
            if math.isinf(float(text)):
                raise ExpressionError(f"the number {text[:20]} is too large")
            return self._builder.number(float(text))
        if not text.endswith("("):
            return self._defined[text] if text in self._defined else self._builder.variable(text)
        arguments = [self._sum()]
        while self._take(","):
            arguments.append(self._sum())
        return self._closed(self._builder.call(text[:-1], *arguments))

    def _closed(self, result: int) -> int:
        if not self._take(")"):
            raise self._expected("')'")
        return result

    def _take(self, *signs: str) -> str | None:
        found = self._tokens and self._tokens[-1][1] in signs
        return self._tokens.pop()[1] if found else None

    def _expected(self, what: str) -> ExpressionError:
        found = repr(self._tokens[-1][1][:20]) if self._tokens else "the end"
        return ExpressionError(f"{what} should stand in place of {found}")
