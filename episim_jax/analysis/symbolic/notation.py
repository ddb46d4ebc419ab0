"""Formulas as text and as LaTeX, with a model's own names typeset as a paper would."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import groupby
from typing import Any, NamedTuple

import sympy
from sympy.printing.latex import LatexPrinter

# The letters that LaTeX has a command for. Unicode spells one of them without its b.
_GREEK = {
    letter: spelling.capitalize() if letter.isupper() else spelling
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
    for spelling in [unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")]
}


class Line(NamedTuple):
    """One formula, `left = right`, and the heading that it stands under."""

    section: str
    left: Any
    right: Any


class Rate(sympy.Function):
    """The derivative of a compartment: `Rate(S)`, or `Rate(S, order)` for a Caputo one."""

    def _sympystr(self, printer: Any) -> str:
        name, *order = (printer.parenthesize(arg, 60) for arg in self.args)
        return f"D^{order[0]} {name}" if order else f"d{name}/dt"

    def _latex(self, printer: Any) -> str:
        name, *order = map(printer.doprint, self.args)
        return f"D^{{{order[0]}}} {name}" if order else rf"\frac{{d{name}}}{{dt}}"


class _Printer(LatexPrinter):
    # SymPy's own rule takes the end of a name such as "oldest_bar" or "quota_avg" for an accent.
    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        name, _, inside = symbol.name.partition("[")
        first, *rest = re.findall(r"[^\W\d_]+|\d+", name) or [name]
        below = [*rest, *filter(None, inside.removesuffix("]").split(","))]
        return _word(first) + (f"_{{{','.join(map(_word, below))}}}" if below else "")

    def _hprint_Function(self, name: str) -> str:
        return _word(name)


class _TextPrinter(sympy.StrPrinter):
    def _print_Piecewise(self, expression: Any) -> str:
        """As a model file writes it."""
        pieces = (
            self._print(value) + ("" if test == sympy.true else f" if {self._print(test)}")
            for value, test in expression.args
        )
        return f"({' else '.join(pieces)})"


def _word(word: str) -> str:
    word = _GREEK.get(word, word)
    if word in _GREEK.values():
        return f"\\{word}"
    plain = re.sub(r"[^\w+<>=.-]|_", r"\\,", word)
    return plain if len(word) == 1 or word.isdigit() else rf"\mathrm{{{plain}}}"


def _arranged(expression: Any) -> Any:
    """The same value in a paper's order: gains before losses, and rates before compartments."""
    if isinstance(expression, sympy.MatrixBase):
        return expression.applyfunc(_arranged)
    if expression.is_Add:
        terms = sorted(map(_arranged, expression.as_ordered_terms()), key=_is_loss)
        return sympy.Add(*terms, evaluate=False)
    if expression.is_Mul:
        number, factors = expression.as_coeff_mul()
        arranged = []
        for factor in factors:
            flipped = factor.is_Add and all(map(_is_loss, factor.args))
            number *= -1 if flipped else 1
            arranged.append(_arranged(-factor if flipped else factor))
        arranged.sort(key=lambda x: (any(s.name[0].isupper() for s in x.free_symbols), x.is_Add))
        return sympy.Mul(*[number] * (number != 1), *arranged, evaluate=False)
    if expression.is_Pow:
        return sympy.Pow(*map(_arranged, expression.args), evaluate=False)
    if isinstance(expression, sympy.Max):
        return sympy.Max(*map(_arranged, expression.args), evaluate=False)
    return expression


def _is_loss(term: Any) -> bool:
    return bool(term.as_coeff_Mul()[0] < 0)


def text_of(expression: Any) -> str:
    """One expression as text, a matrix row by row."""
    printer, arranged = _TextPrinter({"order": "none"}), _arranged(expression)
    is_matrix = isinstance(arranged, sympy.MatrixBase)
    return arranged.table(printer, align="right") if is_matrix else printer.doprint(arranged)


def latex_of(expression: Any) -> str:
    """One expression as LaTeX."""
    settings = {"order": "none", "mat_delim": "(", "mat_str": "array", "mul_symbol": r"\,"}
    return _Printer(settings).doprint(_arranged(expression))


def as_latex(lines: Iterable[Line]) -> str:
    """An `align*` environment for each section, which needs the package amsmath."""
    blocks = []
    for section, group in groupby(lines, key=lambda line: line.section):
        rows = " \\\\\n".join(f"  {latex_of(x.left)} &= {latex_of(x.right)}" for x in group)
        blocks.append(f"% {section}\n\\begin{{align*}}\n{rows}\n\\end{{align*}}")
    return "\n".join(blocks)


def as_text(lines: Iterable[Line]) -> str:
    """The formulas under their headings."""

    def shown(line: Line) -> str:
        start = f"  {line.left} = "
        return start + text_of(line.right).replace("\n", "\n" + " " * len(start))

    groups = groupby(lines, key=lambda line: line.section)
    return "\n\n".join("\n".join([section, *map(shown, group)]) for section, group in groups)
