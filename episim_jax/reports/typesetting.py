"""Expression trees as mathematics: MathML for the page, and TeX for Matplotlib's labels."""

import html
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from episim_jax.expressions.parser import POWER_OF
from episim_jax.expressions.tree import (
    COMPARISONS,
    Apply,
    Element,
    Expression,
    Name,
    Number,
    PythonCall,
    Time,
)
from episim_jax.support.escaping import GREEK, printable

_SIGNS = {"<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "%": "mod", "@": "·", "neg": "−"}
_SUM, _PRODUCT, _POWER = POWER_OF["+"], POWER_OF["*"], POWER_OF["**"]


class Math(NamedTuple):
    """One formula in both notations. `text` is what a reader sees, as near as plain text goes."""

    mathml: str
    tex: str
    text: str


def row(*parts: Math) -> Math:
    """Formulas side by side."""
    mathml, tex, text = ("".join(column) for column in zip(*parts, strict=True))
    return Math(f"<mrow>{mathml}</mrow>", tex, text)


def sign(text: str) -> Math:
    """An operator, or a word that acts as one."""
    if text.isalpha():
        gap = '<mspace width="0.4em"></mspace>'
        return Math(f"{gap}<mtext>{text}</mtext>{gap}", rf"\ \mathrm{{{text}}}\ ", f" {text} ")
    return Math(f"<mo>{html.escape(text)}</mo>", text, text)


def word(text: str, upright: bool = False) -> Math:
    """A name, which is never read as markup."""
    text = printable(text)
    tex = "".join(c if c.isalnum() or c in "+-.," else r"\_" if c == "_" else r"\ " for c in text)
    if upright or text.isdecimal():
        return Math(f"<mtext>{html.escape(text)}</mtext>", rf"\mathrm{{{tex}}}", text)
    style = ' class="name"' * (len(text) > 1)
    return Math(f"<mi{style}>{html.escape(text)}</mi>", tex, text)


def lowered(base: Math, index: Math) -> Math:
    """A subscript."""
    mathml = f"<msub>{base.mathml}{index.mathml}</msub>"
    return Math(mathml, f"{{{base.tex}}}_{{{index.tex}}}", base.text + index.text)


def raised(base: Math, power: Math) -> Math:
    """A superscript."""
    mathml = f"<msup>{base.mathml}{power.mathml}</msup>"
    return Math(mathml, f"{{{base.tex}}}^{{{power.tex}}}", base.text + power.text)


def fraction(top: Math, bottom: Math, slashed: Math | None = None) -> Math:
    """A quotient, stacked on the page. A label has room only for its `slashed` form."""
    slashed = slashed or row(top, sign("/"), bottom)
    return slashed._replace(mathml=f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>")


def bracket(end: str, tall: bool = False) -> Math:
    """One bracket, which grows with what stands beside it if that is `tall`."""
    return Math(f'<mo stretchy="{str(tall).lower()}">{end}</mo>', end, end)


def bracketed(inner: Math, left: str = "(", right: str = ")") -> Math:
    """A formula in brackets."""
    tall = "<mfrac>" in inner.mathml
    return row(bracket(left, tall), inner, bracket(right, tall))


def matrix(cells: list[list[Math]]) -> Math:
    """A matrix, for the page only. The style sheet draws its brackets."""
    rows = ("".join(f"<mtd>{cell.mathml}</mtd>" for cell in each) for each in cells)
    widths = (max(len(cell.text) for cell in column) + 2 for column in zip(*cells, strict=True))
    body = "".join(f"<mtr>{each}</mtr>" for each in rows)
    return Math(f"<mtable>{body}</mtable>", "", " " * sum(widths))


THIN = Math('<mspace width="0.17em"></mspace>', r"\,", "")


class Typesetter:
    """Sets the expressions of one model. `beta_s` becomes β with a subscript s."""

    def __init__(self, names: Iterable[str]) -> None:
        parts = {name: _parts(name) for name in names}
        counts = Counter(parts.values())
        # beta1 and beta_1 must not come out alike.
        self._ambiguous = {name for name, found in parts.items() if counts[found] > 1}

    def name(self, label: str) -> Math:
        """A name, or one element of it such as `q[young]`."""
        name, bracket, inside = label.partition("[")
        base, index = (name, "") if name in self._ambiguous else _parts(name)
        symbol = lowered(word(base), word(index)) if index else word(base)
        return row(symbol, bracketed(word(inside[:-1], True), "[", "]")) if bracket else symbol

    def terms(self, node: Expression) -> list[Math]:
        """The terms of a sum, each with its sign, so that a line can break between them."""
        first, *others = node.args if _is(node, "+") and isinstance(node, Apply) else (node,)
        found = [self(first, _SUM - 1 if others else 0)]
        for term in others:
            if isinstance(term, Apply) and term.op == "neg":
                found.append(row(_infix("−"), self(term.args[0], _SUM)))
            else:
                found.append(row(_infix("+"), self(term, _SUM - 1)))
        return found

    def __call__(self, node: Expression, floor: int = 0) -> Math:
        """`node`, in brackets if it binds no tighter than `floor`."""
        match node:
            case Number(value, text):
                shown = word(GREEK.get(text, text), True) if text else _number(value)
                compound = value < 0 or (floor >= _POWER and "<msup>" in shown.mathml)
                return bracketed(shown) if compound and floor else shown
            case Name(name):
                return self.name(name)
            case Time():
                return word("t")
            case Element(name, labels):
                return self.name(f"{name}[{', '.join(labels)}]")
            case PythonCall(_, args):
                return self._call("function", args)
            case Apply(op, args) if op not in POWER_OF:
                return self._call(op, args)
        inner, power = self._operation(node), _SUM if node.op == "neg" else POWER_OF[node.op]
        return bracketed(inner) if power <= floor else inner

    def _call(self, name: str, args: tuple[Expression, ...]) -> Math:
        inner = row(*_between(sign(","), map(self, args))) if args else word("")
        if name == "sqrt":
            return Math(
                f"<msqrt>{inner.mathml}</msqrt>", rf"\sqrt{{{inner.tex}}}", f"√{inner.text}"
            )
        if name == "abs":
            return bracketed(inner, "|", "|")
        return row(word(name, upright=True), bracketed(inner))

    def _operation(self, node: Apply) -> Math:
        op, args, power = node.op, node.args, POWER_OF[node.op]
        match op:
            case "+":
                return row(*self.terms(node))
            case "*":
                return self._product(node)
            case "/":
                slashed = row(self(args[0], _SUM), sign("/"), self(args[1], _PRODUCT))
                return fraction(self(args[0]), self(args[1]), slashed)
            case "**":
                return raised(self(args[0], _POWER), self(args[1]))
            case "neg" | "not":
                return row(sign(_SIGNS.get(op, op)), self(args[0], min(power, _SUM)))
            case "if":
                test, yes, no = (self(arg, power) for arg in args)
                return row(yes, sign("if"), test, sign("else"), no)
        floor = _SUM - 1 if op in COMPARISONS else power
        return row(*_between(sign(_SIGNS.get(op, op)), (self(arg, floor) for arg in args)))

    def _product(self, node: Apply) -> Math:
        parts: list[Math] = []
        for factor in node.args:
            if not parts and isinstance(factor, Apply) and factor.op == "neg":
                parts.append(self(factor))
                continue
            shown = self(factor, _SUM if _is(factor, "*") else _PRODUCT)
            if _is(factor, "/"):
                shown = shown._replace(mathml=self(factor).mathml)
            if parts:
                parts.append(sign("·") if shown.text[:1].isdecimal() else THIN)
            parts.append(shown)
        return row(*parts)


def _is(node: Expression, op: str) -> bool:
    return isinstance(node, Apply) and node.op == op


def _infix(text: str) -> Math:
    return Math(f'<mo form="infix">{text}</mo>', "-" if text == "−" else text, f" {text} ")


def _between(separator: Math, parts: Iterable[Math]) -> list[Math]:
    return [each for part in parts for each in (separator, part)][1:]


def _number(value: float) -> Math:
    mantissa, _, exponent = f"{value:.12g}".partition("e")

    def digits(text: str) -> Math:
        return Math(f"<mn>{text.replace('-', '−')}</mn>", text, text)

    if not exponent:
        return digits(mantissa)
    power = raised(digits("10"), digits(str(int(exponent))))
    return row(digits(mantissa), sign("×"), power)


def _parts(name: str) -> tuple[str, str]:
    """The letter and the subscript of a name. A name in words stays whole."""
    found = re.fullmatch(r"([^\W\d_]+)(\d[^\W_]*)?(?:_([^\W_]+))?", name)
    if not found or (len(base := GREEK.get(found[1], found[1])) > 2):
        return name, ""
    return base, ",".join(GREEK.get(index, index) for index in found.groups()[1:] if index)
