"""Expression trees as mathematics: MathML for a page, and TeX for papers and Matplotlib."""

import html
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from episim_jax.expressions.labels import label_of, split_label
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
_TEX_SIGNS = {"≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "·": r"\cdot", "×": r"\times"}
_COMMANDS = {spelling: f"\\{name}" for name, letter in GREEK.items() for spelling in (name, letter)}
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
    tex = f" {_TEX_SIGNS[text]} " if text in _TEX_SIGNS else text.replace("−", "-")
    return Math(f"<mo>{html.escape(text)}</mo>", tex, text)


def word(text: str, upright: bool = False) -> Math:
    """A name, which is never read as markup."""
    text = printable(text)
    tag = "mtext" if upright or text.isdecimal() else "mi"
    style = ' class="name"' * (tag == "mi" and len(text) > 1)
    return Math(f"<{tag}{style}>{html.escape(text)}</{tag}>", _tex_word(text), text)


def raised(base: Math, power: Math) -> Math:
    """A superscript."""
    mathml = f"<msup>{base.mathml}{power.mathml}</msup>"
    return Math(mathml, f"{base.tex}^{{{power.tex}}}", base.text + power.text)


def bracket(end: str, tall: bool = False) -> Math:
    """One bracket, which grows with what stands beside it if that is `tall`."""
    return Math(f'<mo stretchy="{str(tall).lower()}">{end}</mo>', end, end)


def _bracketed(inner: Math, left: str = "(", right: str = ")") -> Math:
    tall = "<mfrac>" in inner.mathml
    whole = row(bracket(left, tall), inner, bracket(right, tall))
    return whole._replace(tex=rf"\left{left}{inner.tex}\right{right}")


def matrix(cells: list[list[Math]]) -> Math:
    """A matrix. On a page, the style sheet draws its brackets."""
    rows = ("".join(f"<mtd>{cell.mathml}</mtd>" for cell in each) for each in cells)
    widths = (max(len(cell.text) for cell in column) + 2 for column in zip(*cells, strict=True))
    body = "".join(f"<mtr>{each}</mtr>" for each in rows)
    tex = r"\\".join(" & ".join(cell.tex for cell in each) for each in cells)
    tex = rf"\left(\begin{{array}}{{{'c' * len(cells[0])}}}{tex}\end{{array}}\right)"
    return Math(f"<mtable>{body}</mtable>", tex, " " * sum(widths))


THIN = Math('<mspace width="0.17em"></mspace>', r"\,", "")


class Typesetter:
    """Sets the expressions of one model. `beta_s` becomes β with a subscript s.

    Without `stacked`, TeX has its fractions on one line, as the label of an arrow needs them.
    """

    def __init__(self, names: Iterable[str] = (), stacked: bool = True) -> None:
        spellings = {name: _tex_name(name) for name in names}
        counts = Counter(spellings.values())
        # beta1 and beta_1 would come out alike, so each is set as it is spelled.
        self._ambiguous = {name for name, tex in spellings.items() if counts[tex] > 1}
        self._stacked = stacked

    def name(self, label: str) -> Math:
        """A name, or one element of it such as `q[young]`."""
        name, places = split_label(label)
        base, index = (name, "") if name in self._ambiguous else _parts(name)
        symbol = word(base)
        if index:
            symbol = Math(f"<msub>{symbol.mathml}{word(index).mathml}</msub>", "", base + index)
        if places:
            symbol = row(symbol, _bracketed(word(", ".join(places), True), "[", "]"))
        return symbol._replace(tex=_tex_name(label, whole=name in self._ambiguous))

    def derivative(self, name: str, order: Expression | None = None) -> Math:
        """The time derivative of a compartment, or its Caputo derivative of some order."""
        symbol, d = self.name(name), word("d", upright=True)
        if order is None:
            return self._fraction(row(d, symbol), row(d, word("t")), row(d, symbol, word("/dt")))
        return row(raised(word("D"), self(order)), THIN._replace(tex=" "), symbol)

    def _fraction(self, top: Math, bottom: Math, slashed: Math) -> Math:
        tex = rf"\frac{{{top.tex}}}{{{bottom.tex}}}" if self._stacked else slashed.tex
        return Math(f"<mfrac>{top.mathml}{bottom.mathml}</mfrac>", tex, slashed.text)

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
                return _bracketed(shown) if compound and floor else shown
            case Name(name):
                return self.name(name)
            case Time():
                return word("t")
            case Element(name, labels):
                return self.name(label_of(name, labels))
            case Apply(written=written) if written is not None:
                return self(written, floor)
            case PythonCall(_, args):
                return self._call("function", args)
            case Apply(op, args) if op not in POWER_OF:
                return self._call(op, args)
        inner, power = self._operation(node), _SUM if node.op == "neg" else POWER_OF[node.op]
        return _bracketed(inner) if power <= floor else inner

    def _call(self, name: str, args: tuple[Expression, ...]) -> Math:
        inner = row(*_between(sign(","), map(self, args))) if args else word("")
        if name == "sqrt":
            return Math(
                f"<msqrt>{inner.mathml}</msqrt>", rf"\sqrt{{{inner.tex}}}", f"√{inner.text}"
            )
        if name == "abs":
            return _bracketed(inner, "|", "|")
        return row(word(name, upright=True), _bracketed(inner))

    def _operation(self, node: Apply) -> Math:
        op, args, power = node.op, node.args, POWER_OF[node.op]
        match op:
            case "+":
                return row(*self.terms(node))
            case "*":
                return self._product(node)
            case "/":
                slashed = row(self(args[0], _SUM), sign("/"), self(args[1], _PRODUCT))
                return self._fraction(self(args[0]), self(args[1]), slashed)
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
                # A stacked fraction needs no brackets, and a slashed one does.
                bare = self(factor)
                shown = Math(bare.mathml, (bare if self._stacked else shown).tex, shown.text)
            if parts:
                parts.append(sign("·") if shown.text[:1].isdecimal() else THIN)
            parts.append(shown)
        return row(*parts)


def _is(node: Expression, op: str) -> bool:
    return isinstance(node, Apply) and node.op == op


def _infix(text: str) -> Math:
    return Math(f'<mo form="infix">{text}</mo>', f" {sign(text).tex} ", f" {text} ")


def _between(separator: Math, parts: Iterable[Math]) -> list[Math]:
    return [each for part in parts for each in (separator, part)][1:]


def _number(value: float) -> Math:
    mantissa, _, exponent = f"{value:.15g}".partition("e")

    def digits(text: str) -> Math:
        return Math(f"<mn>{text.replace('-', '−')}</mn>", text, text)

    if not exponent:
        return digits(mantissa)
    power = raised(digits("10"), digits(str(int(exponent))))
    return row(digits(mantissa), sign("×"), power)


def _parts(name: str) -> tuple[str, str]:
    """The letter and the subscript of a name on a page, where a name in words stays whole."""
    found = re.fullmatch(r"([^\W\d_]+)(\d[^\W_]*)?(?:_([^\W_]+))?", name)
    if not found or (len(base := GREEK.get(found[1], found[1])) > 2):
        return name, ""
    return base, ",".join(GREEK.get(index, index) for index in found.groups()[1:] if index)


def _tex_name(label: str, whole: bool = False) -> str:
    """The first word of a label, with its other words and its strata as a subscript."""
    name, places = split_label(label)
    if whole and name.isascii():
        first, below = r"\mathrm{" + re.sub("[^a-zA-Z0-9]", r"\\_", name) + "}", []
    else:
        first, *below = map(_tex_word, re.findall(r"[^\W\d_]+|\d+", name) or [name])
    below += map(_tex_word, filter(None, places))
    return f"{first}_{{{','.join(below)}}}" if below else first


def _tex_word(text: str) -> str:
    """One word in TeX. Any sign that could act as a command becomes a thin space."""
    plain = re.sub(r"[^\w+<>=.-]|_", r"\\,", text)
    return _COMMANDS.get(text) or (
        plain if len(text) == 1 or text.isdigit() else rf"\mathrm{{{plain}}}"
    )
