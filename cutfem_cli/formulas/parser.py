"""Read a formula. The grammar is arithmetic and nothing else, so a config cannot run code."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from ..runtime.errors import InputError, Place, nearest_name, quoted
from .functions import COMPARISONS, CONSTANTS, FUNCTIONS
from .graph import Expr, constant

MAX_LENGTH = 50_000
MAX_DEPTH = 100

_TYPESET = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys("÷⁄∕", "/"),
    "≤": "<=",
    "≥": ">=",
    "π": " pi ",
    "√": " sqrt",
}
_SUPERSCRIPT = re.compile("[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)|\*\*|[<>]=|\S"
)
NAME = re.compile(r"[^\W\d]\w*")


@dataclass(frozen=True)
class Formula:
    """An expression with the text and the place that it came from, for messages."""

    expr: Expr
    text: str
    place: Place


def parse(text: str, names: Mapping[str, Expr], place: Place) -> Formula:
    """Parse `text`, in which `names` may occur beside the built-in constants and functions."""
    if len(text) > MAX_LENGTH:
        raise place.error(
            f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Name its repeated parts under 'parameters'."
        )
    return Formula(_Parser(text, names, place).formula(), text, place)


def plain(text: str) -> str:
    """Replace typeset mathematics by what one would type."""
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
    return unicodedata.normalize("NFKC", text).translate(str.maketrans(_TYPESET))


def names_in(text: str) -> list[str]:
    return [token[0] for token in _TOKEN.finditer(plain(text)) if token.lastgroup == "name"]


def resolve(name: str, known: Mapping[str, object]) -> str | None:
    """The known name that is meant. Case matters only where it may carry meaning, as in R and r."""
    if name in known:
        return name
    alike = [other for other in known if other.casefold() == name.casefold()]
    return alike[0] if len(alike) == 1 and (len(name) > 1 or name in "XYZ") else None


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr], place: Place) -> None:
        self.text, self.place = plain(text), place
        self.names = {**CONSTANTS, **names}
        self.tokens = list(_TOKEN.finditer(self.text))
        self.at = self.depth = 0

    def peek(self) -> str:
        return self.tokens[self.at][0] if self.at < len(self.tokens) else ""

    def take(self, *options: str) -> str:
        token = self.peek()
        self.at += token in options
        return token if token in options else ""

    def fail(self, cause: str, advice: str) -> InputError:
        start = self.tokens[min(self.at, len(self.tokens) - 1)].start() if self.tokens else 0
        cut = max(0, start - 30) if len(self.text) > 60 else 0
        return self.place.error(f"{cause} in {quoted('…' * (cut > 0) + self.text[cut:])}. {advice}")

    def formula(self) -> Expr:
        if not self.tokens:
            raise self.place.error("the value is empty. Give a number or a formula.")
        value = self.comparison()
        if self.peek():
            raise self.unexpected()
        return value

    def comparison(self) -> Expr:
        left = self.sum()
        if symbol := self.take(*COMPARISONS):
            return COMPARISONS[symbol](left, self.sum())
        return left

    def sum(self) -> Expr:
        value = self.product()
        while symbol := self.take("+", "-"):
            value = self.finite(value + self.product() if symbol == "+" else value - self.product())
        return value

    def product(self) -> Expr:
        value = self.factor()
        while symbol := self.take("*", "/"):
            other = self.factor()
            if symbol == "/" and other.number == 0:
                raise self.fail("division by zero", "Check the divisor and its parameters.")
            value = self.finite(value * other if symbol == "*" else value / other)
        return value

    def factor(self) -> Expr:
        """A signed power: −x^2 is −(x²), and a^b^c is a^(b^c)."""
        self.depth += 1
        if self.depth > MAX_DEPTH + 1:
            raise self.fail(f"more than {MAX_DEPTH} levels of nesting", "Write it less deeply.")
        if sign := self.take("+", "-"):
            value = self.factor() if sign == "+" else -self.factor()
        else:
            value = self.finite(self.atom())
            if self.take("^", "**"):
                value = self.finite(value ** self.factor())
        self.depth -= 1
        return value

    def atom(self) -> Expr:
        if self.take("("):
            value = self.comparison()
            self.close()
            return value
        kind = self.tokens[self.at].lastgroup if self.peek() else None
        if kind is None:
            raise self.unexpected()
        token = self.take(self.peek())
        if kind == "number":
            return constant(float(token))
        if self.peek() == "(" and token.lower() in FUNCTIONS:
            return self.call(token.lower())
        if (name := resolve(token, self.names)) is not None:
            return self.names[name]
        if token.lower() in FUNCTIONS:
            raise self.fail(f"'{token}' is a function", f"Write {token}(…).")
        if token.startswith("__") or token in ("import", "lambda", "eval", "exec", "open"):
            raise self.fail(f"unknown name {quoted(token)}", "A formula is arithmetic, not Python.")
        if token.lower() in ("nan", "inf"):
            raise self.fail("a value that is not finite", "Give a finite number.")
        if self.peek() == "." and token in ("np", "numpy", "math", "sympy"):
            raise self.fail(f"unknown name '{token}'", f"Leave out '{token}.'.")
        if self.peek() == "(":
            raise self.fail(f"unknown function {quoted(token)}", nearest_name(token, FUNCTIONS))
        if 1 < len(token) < 5 and set(token) <= set(self.names):
            raise self.fail(f"unknown name {quoted(token)}", f"Did you mean '{'*'.join(token)}'?")
        raise self.fail(f"unknown name {quoted(token)}", nearest_name(token, self.names))

    def call(self, name: str) -> Expr:
        build, count = FUNCTIONS[name]
        self.take("(")
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.close()
        if len(arguments) != (count or max(2, len(arguments))):
            wanted = {1: "one argument", 2: "two arguments", None: "two or more arguments"}[count]
            raise self.fail(
                f"{name} takes {wanted}, not {len(arguments)},",
                "Commas separate arguments; decimals take a point.",
            )
        return build(*arguments)

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected() if self.peek() else self.fail("a '(' is not closed", "Add ')'.")

    def finite(self, value: Expr) -> Expr:
        if value.number is not None and not math.isfinite(value.number):
            cause = "is not a number (NaN)" if math.isnan(value.number) else "overflows (Inf)"
            raise self.fail(f"a constant {cause}", "Every part must be a finite real number.")
        return value

    def unexpected(self) -> InputError:
        token = self.peek()
        before = self.tokens[self.at - 1][0] if self.at else ""
        after = self.tokens[self.at + 1][0] if self.at + 1 < len(self.tokens) else ""
        if not token:
            return self.fail(f"nothing follows {quoted(before)}", "Complete the formula.")
        if token == "," and before[-1:].isdigit() and after[:1].isdigit():
            return self.fail(
                "a decimal comma",
                f"Write {before}.{after} with a point, no thousands separator, and lists in [ ].",
            )
        if before[-1:].isdigit() and token[0].isdigit():
            return self.fail(
                "a space within a number", f"Write {before}{token} or {before}*{token}."
            )
        if self.tokens[self.at].lastgroup or token == "(":
            return self.fail(
                "a multiplication sign is missing", f"Write {quoted(before + '*' + token)}."
            )
        advice = {
            "=": "Write a = b as a - (b).",
            "|": "Write |a| as abs(a).",
            ")": "Check that the brackets match.",
            **dict.fromkeys("[]{}", "Use round brackets."),
            **dict.fromkeys(COMPARISONS, "Write a < x < b as (a < x)*(x < b)."),
        }.get(token, "A formula has numbers, names, + - * / ^ and functions such as sin(x).")
        return self.fail(f"unexpected {quoted(token)}", advice)
