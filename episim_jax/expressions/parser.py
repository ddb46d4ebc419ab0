"""Text to expression tree. Nothing is ever evaluated as Python."""

import datetime
import math
import re
import unicodedata
from typing import NamedTuple, NoReturn

from episim_jax.expressions.tree import COMPARISONS, Apply, Element, Expression, Name, Number
from episim_jax.support import limits
from episim_jax.support.dates import parse_date
from episim_jax.support.errors import Key, ModelError, Span

# Characters that come with equations pasted from a PDF. Each maps to one character, so that
# positions in a message still match the user's text.
_TYPESET = str.maketrans("−–‐‑×·⋅∗∙÷∕", "----*****//")
_SPELLINGS = {"^": "**", "≤": "<=", "≥": ">=", "≠": "!="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ¼½¾"
_LETTER = rf"[^\W0-9{_SUPERSCRIPTS}]"
NAME = rf"{_LETTER}(?:{_LETTER}|[0-9\u0300-\u036f])*"
_TOKEN = re.compile(
    r"(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2}(?![0-9.]))"
    r"|(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME})"
    r"|(?P<labels>\[[^\[\]]*\])"
    r"|(?P<symbol>\*\*|<=|>=|==|!=|[-+*/^@%<>(),≤≥≠])"
    r"|(?P<space>[\s\u200b]+)"
)

# How tightly each operator binds, as in Python.
POWER_OF = {"if": 1, "or": 2, "and": 3, "not": 4, **dict.fromkeys(COMPARISONS, 5)}
POWER_OF |= {"+": 6, "-": 6, "*": 7, "/": 7, "@": 7, "%": 7, "neg": 8, "**": 9}


class _Token(NamedTuple):
    kind: str
    text: str
    span: Span


def normal_name(name: str) -> str:
    """One spelling for look-alikes such as µ and μ, the same that Python gives keywords."""
    return unicodedata.normalize("NFKC", name)


def parse(text: str, place: str, key: Key = (), start: datetime.date | None = None) -> Expression:
    """Parse `text`. `place` names it in errors, and dates in it count days from `start`."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise ModelError(
            f"{place} has {len(text):,} characters, past the limit of "
            f"{limits.EXPRESSION_LENGTH:,}. Split it into names under [derived].",
            key,
        )
    return _Parser(text, place, key, start).whole()


class _Parser:
    """A precedence-climbing parser. `depth` bounds the tree, and so every recursion over it."""

    def __init__(self, text: str, place: str, key: Key, start: datetime.date | None) -> None:
        self.text, self.place, self.key, self.start = text, place, key, start
        self.tokens = self.scan()[::-1]
        self.depths: dict[int, tuple[Apply, int]] = {}

    def fail(self, cause: str, span: Span) -> NoReturn:
        raise ModelError(f"{self.place} {cause}", self.key, self.text, span)

    def scan(self) -> list[_Token]:
        text, tokens, at = self.text.translate(_TYPESET), [], 0
        while at < len(text):
            match = _TOKEN.match(text, at)
            if match is None:
                self.fail(_stray(text[at]), (at, at + 1))
            if match.lastgroup != "space":
                word = _SPELLINGS.get(match[0], match[0])
                tokens.append(_Token(str(match.lastgroup), word, match.span()))
            at = match.end()
        return [*tokens, _Token("end", "", (at, at + 1))]

    def take(self, text: str) -> bool:
        if self.tokens[-1].text != text:
            return False
        self.tokens.pop()
        return True

    def expect(self, text: str) -> None:
        if not self.take(text):
            self.unexpected(f'"{text}"')

    def unexpected(self, wanted: str) -> NoReturn:
        token = self.tokens[-1]
        if token.kind == "end":
            self.fail(f"ends where {wanted} should follow.", token.span)
        operand = token.kind in ("name", "number") or token.text == "("
        advice = ' Write "*" for each product.' if operand else ""
        advice = " Group terms with round brackets." if token.kind == "labels" else advice
        self.fail(f'has "{token.text}" where {wanted} should stand.{advice}', token.span)

    def too_deep(self, span: Span) -> NoReturn:
        self.fail(
            f"nests deeper than the limit of {limits.EXPRESSION_DEPTH}. "
            "Split it into names under [derived].",
            span,
        )

    def node(self, op: str, args: list[Expression], span: Span) -> Apply:
        depth = 1 + max((self.depths.get(id(arg), (None, 0))[1] for arg in args), default=0)
        if depth > limits.EXPRESSION_DEPTH:
            self.too_deep(span)
        node = Apply(op, tuple(args), span=span)
        self.depths[id(node)] = node, depth
        return node

    def whole(self) -> Expression:
        node = self.expression(0, 0)
        if self.tokens[-1].kind != "end":
            self.unexpected("an operator")
        return node

    def expression(self, floor: int, depth: int) -> Expression:
        if depth > 2 * limits.EXPRESSION_DEPTH:
            self.too_deep(self.tokens[-1].span)
        left = self.operand(depth + 1)
        while (token := self.tokens[-1]).text not in ("not", "neg"):
            if POWER_OF.get(token.text, 0) <= floor:
                break
            left = self.infix(left, token, depth + 1)
        return left

    def infix(self, left: Expression, token: _Token, depth: int) -> Expression:
        power = POWER_OF[token.text]
        if token.text in ("+", "-"):
            terms = [left]
            while self.tokens[-1].text in ("+", "-"):
                sign = self.tokens.pop()
                term = self.expression(power, depth)
                terms.append(term if sign.text == "+" else self.node("neg", [term], sign.span))
            return self.node("+", terms, token.span)
        if token.text in COMPARISONS:
            tests: list[Expression] = []
            while self.tokens[-1].text in COMPARISONS:
                if len(tests) == 2:
                    self.fail('chains too many comparisons. Join them with "and".', token.span)
                sign, right = self.tokens.pop(), self.expression(power, depth)
                if tests and isinstance(left, Apply) and self.depths[id(left)][1] > 4:
                    # The middle stands twice in the tree, so nesting it would double each time.
                    self.fail('chains around a long term. Join two tests with "and".', sign.span)
                tests.append(self.node(sign.text, [left, right], sign.span))
                left = right
            return tests[0] if len(tests) == 1 else self.node("and", tests, token.span)
        self.tokens.pop()
        if token.text == "if":
            condition = self.expression(power, depth)
            self.expect("else")
            return self.node("if", [condition, left, self.expression(0, depth)], token.span)
        right = self.expression(POWER_OF["*"] if token.text == "**" else power, depth)
        return self.node(token.text, [left, right], token.span)

    def operand(self, depth: int) -> Expression:
        token = self.tokens[-1]
        if self.take("("):
            inner = self.expression(0, depth)
            self.expect(")")
            return inner
        if self.take("+"):
            return self.expression(POWER_OF["neg"], depth)
        if self.take("-") or self.take("not"):
            op = "neg" if token.text == "-" else "not"
            return self.node(op, [self.expression(POWER_OF[op], depth)], token.span)
        if token.kind not in ("name", "number", "date"):
            self.unexpected("a name or a number")
        self.tokens.pop()
        return self.named(token, depth) if token.kind == "name" else self.literal(token)

    def literal(self, token: _Token) -> Number:
        if token.kind == "number":
            if math.isinf(value := float(token.text)):
                self.fail("has a number too large to hold.", token.span)
            return Number(value, span=token.span)
        if self.start is None:
            self.fail('has a date, but the model has no "start" date to count from.', token.span)
        if (moment := parse_date(token.text)) is None:
            self.fail(f"has {token.text}, which is not a day of the calendar.", token.span)
        return Number(float((moment.date() - self.start).days), token.text, span=token.span)

    def named(self, token: _Token, depth: int) -> Expression:
        name = normal_name(token.text)
        if self.tokens[-1].kind == "labels":
            begin, end = self.tokens.pop().span
            labels = self.text[begin + 1 : end - 1].split(",")
            bare = tuple(label.strip().strip("'\"") for label in labels)
            return Element(name, bare, span=(token.span[0], end))
        if not self.take("("):
            return Name(name, span=token.span)
        args = [self.expression(0, depth)]
        while self.take(","):
            args.append(self.expression(0, depth))
        self.expect(")")
        if name in POWER_OF:
            self.fail(f'calls "{name}", which is not a function.', token.span)
        return self.node(name, args, token.span)


def _stray(character: str) -> str:
    advice = {
        "=": 'Write only the right-hand side, and "==" for a comparison.',
        "&": 'Write "and".',
        "|": 'Write "or", or abs(x) for an absolute value.',
        **dict.fromkeys(_SUPERSCRIPTS, 'Write powers with "^" and fractions with "/".'),
        **dict.fromkeys("[]{}", "Group terms with round brackets."),
    }.get(character, "Remove it.")
    name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
    return f"has the character {character!r} ({name}), which has no meaning here. {advice}"
