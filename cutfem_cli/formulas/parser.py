"""Read a formula. The grammar is arithmetic and nothing else, so a config cannot run code."""

import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from ..runtime.errors import InputError, Place, nearest_name, quoted
from .functions import COMPARISONS, CONSTANTS, FUNCTIONS, Function, Misuse
from .graph import INTEGRAL, MEAN, Expr, constant, nodes_of_kind

MAX_LENGTH = 50_000
MAX_DEPTH = 100

_QUOTED_LENGTH = 60  # a message quotes a longer formula from shortly before the fault
_QUOTED_BEFORE_FAULT = 30
_LONGEST_PRODUCT = 4  # an unknown name this short, such as "xy", may be meant as a product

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
NAME = re.compile(r"[^\W\d]\w*")
_DIGITS = "[0-9]+(?:_[0-9]+)*"
_NUMBER = rf"(?:{_DIGITS}(?:\.(?:{_DIGITS})?)?|\.{_DIGITS})(?:[eE][-+]?[0-9]+)?"
_UNIT = re.compile(
    r"[fpnuµμmcdk]?(m|s|M|mol|g|l|L|V|A|S|F|Hz|Pa|N|J|W)\d?|microns?|sec|min|h|hours?|days?|K|Å"
)
_SYMBOL = r"\*\*|[<>]=|\S"
_TOKEN = re.compile(f"(?P<number>{_NUMBER})|(?P<name>{NAME.pattern})|{_SYMBOL}")

_ADVICE_ON_SYMBOL = {
    "=": "Write a = b as a - (b).",
    "%": "Write a % b as mod(a, b), and 5% as 0.05.",
    "|": "Write |a| as abs(a).",
    ")": "Check that the brackets match.",
    **dict.fromkeys("[]{}", "Use round brackets."),
    **dict.fromkeys(COMPARISONS, "Write a < x < b as (a < x)*(x < b)."),
}
_ADVICE_ON_WORD = {
    "and": "Write it as a product, such as (x > 0)*(y > 0).",
    "or": "Write x > 0 or y > 0 as max(x, y) > 0.",
}
_NO_UNITS = "Give plain numbers, all in the surface's unit of length and in one unit of time."
_GENERAL_ADVICE = "A formula has numbers, names, + - * / ^ and functions such as sin(x)."


@dataclass(frozen=True)
class Formula:
    """An expression with the text and the place that it came from, for messages."""

    expr: Expr
    text: str
    place: Place


def parse(
    text: str,
    names: Mapping[str, Expr],
    place: Place,
    functions: Mapping[str, Function] | None = None,
    is_nonlocal: bool = False,
) -> Formula:
    """Parse `text`, in which these `names` and `functions` may occur beside the built-in ones.

    Only a formula that `is_nonlocal` may have a `mean` or an `integral`.
    """
    if len(text) > MAX_LENGTH:
        raise place.error(
            f"the formula has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Name its repeated parts under 'parameters'."
        )
    expr = _Parser(text, names, place, functions or {}).formula()
    if not is_nonlocal and nodes_of_kind([expr], MEAN, INTEGRAL):
        raise place.error(
            f"{quoted(text)} takes a mean or an integral. That can stand only in a species' rate "
            "or flux, in a surface's speed, in an event, and under 'observe'."
        )
    return Formula(expr, text, place)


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
    case_is_free = len(name) > 1 or name in "XYZ"
    if len(alike) == 1 and case_is_free:
        return alike[0]
    return None


class _Parser:
    """Recursive descent, with a method for each level of precedence, the weakest first."""

    def __init__(
        self, text: str, names: Mapping[str, Expr], place: Place, functions: Mapping[str, Function]
    ) -> None:
        self.text = plain(text)
        self.place = place
        self.names = {**CONSTANTS, **names}
        self.functions = {**FUNCTIONS, **functions}
        self.tokens = list(_TOKEN.finditer(self.text))
        self.position = 0
        self.depth = 0

    def peek(self, ahead: int = 0) -> str:
        """The next token, or one beside it. Beyond either end it is the empty string."""
        index = self.position + ahead
        return self.tokens[index].group() if 0 <= index < len(self.tokens) else ""

    def next_kind(self) -> str | None:
        """Whether the next token is a "number" or a "name". A symbol and the end have no kind."""
        return self.tokens[self.position].lastgroup if self.peek() else None

    def take(self, *options: str) -> str:
        """Consume and return the next token if it is one of these, or else return ""."""
        token = self.peek()
        if token not in options:
            return ""
        self.position += 1
        return token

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
            other = self.product()
            value = self.finite(value + other if symbol == "+" else value - other)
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
        kind = self.next_kind()
        if kind is None:
            raise self.unexpected()
        token = self.take(self.peek())
        if kind == "number":
            return constant(float(token))
        if self.peek() == "(" and token.lower() in self.functions:
            return self.call(token.lower())
        name = resolve(token, self.names)
        if name is None:
            raise self.unknown_name(token)
        return self.names[name]

    def call(self, name: str) -> Expr:
        function = self.functions[name]
        self.take("(")
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.close()
        if not function.accepts(len(arguments)):
            raise self.fail(
                f"{name} takes {function.takes}, not {len(arguments)},",
                "Commas separate arguments; decimals take a point.",
            )
        try:
            return function.build(*arguments)
        except Misuse as misuse:
            raise self.fail(misuse.cause, misuse.advice) from None

    def close(self) -> None:
        if not self.peek():
            raise self.fail("a '(' is not closed", "Add ')'.")
        if not self.take(")"):
            raise self.unexpected()

    def finite(self, value: Expr) -> Expr:
        if value.number is not None and not math.isfinite(value.number):
            cause = "is not a number (NaN)" if math.isnan(value.number) else "overflows (Inf)"
            raise self.fail(f"a constant {cause}", "Every part must be a finite real number.")
        return value

    def fail(self, cause: str, advice: str) -> InputError:
        """The refusal for a fault at the next token."""
        excerpt = self.text
        if len(self.text) > _QUOTED_LENGTH:
            fault = self.tokens[min(self.position, len(self.tokens) - 1)].start()
            if fault > _QUOTED_BEFORE_FAULT:
                excerpt = "…" + self.text[fault - _QUOTED_BEFORE_FAULT :]
        return self.place.error(f"{cause} in {quoted(excerpt)}. {advice}")

    def unknown_name(self, token: str) -> InputError:
        """The refusal for the name that was just read, with a guess at what was meant."""
        if token.lower() in self.functions:
            return self.fail(f"'{token}' is a function", f"Write {token}(…).")
        if token.startswith("__") or token in ("import", "lambda", "eval", "exec", "open"):
            return self.fail(
                f"unknown name {quoted(token)}", "A formula is arithmetic, not Python."
            )
        if token.lower() in ("nan", "inf"):
            return self.fail("a value that is not finite", "Give a finite number.")
        if self.peek() == "." and token in ("np", "numpy", "math", "sympy"):
            return self.fail(f"unknown name '{token}'", f"Leave out '{token}.'.")
        if self.peek() == "(":
            return self.fail(
                f"unknown function {quoted(token)}", nearest_name(token, self.functions)
            )
        if len(token) > 1 and _UNIT.fullmatch(token) and not set(token) <= set(self.names):
            hint = nearest_name(token, self.names)
            return self.fail(f"unknown name '{token}'", f"{hint} Formulas have no units.")
        if 1 < len(token) <= _LONGEST_PRODUCT and set(token) <= set(self.names):
            return self.fail(f"unknown name {quoted(token)}", f"Did you mean '{'*'.join(token)}'?")
        return self.fail(f"unknown name {quoted(token)}", nearest_name(token, self.names))

    def unexpected(self) -> InputError:
        """The refusal for a next token that cannot stand there, with a guess at what was meant."""
        before = self.peek(-1)
        token = self.peek()
        after = self.peek(1)
        if not token:
            return self.fail(f"nothing follows {quoted(before)}", "Complete the formula.")
        if token.lower() in _ADVICE_ON_WORD and resolve(token, self.names) is None:
            return self.fail(f"formulas have no '{token}'", _ADVICE_ON_WORD[token.lower()])
        follows_digit = before[-1:].isdigit()
        if follows_digit and token == "," and after[:1].isdigit():
            return self.fail(
                "a decimal comma",
                f"Write {before}.{after} with a point, no thousands separator, and lists in [ ].",
            )
        if follows_digit and token[0].isdigit():
            return self.fail(
                "a space within a number", f"Write {before}{token} or {before}*{token}."
            )
        stands_for_a_unit = _UNIT.fullmatch(token) and resolve(token, self.names) is None
        if stands_for_a_unit and after != "(" and (follows_digit or before == ")"):
            return self.fail(f"formulas have no units, and '{token}' looks like one", _NO_UNITS)
        if self.next_kind() or token == "(":
            return self.fail(
                "a multiplication sign is missing", f"Write {quoted(before + '*' + token)}."
            )
        if token == after == "=":
            return self.fail("unexpected '=='", "Write a == b as (a >= b)*(a <= b).")
        advice = _ADVICE_ON_SYMBOL.get(token, _GENERAL_ADVICE)
        return self.fail(f"unexpected {quoted(token)}", advice)
