"""libSBML's MathML trees to ours, with function definitions written out."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Mapping

import libsbml

from episim_jax.expressions.tree import Expression, Name, Number, Time
from episim_jax.formats.sbml.algebra import NAN, ONE, ZERO, make, minus, truth
from episim_jax.formats.sbml.document import children_of, refuse
from episim_jax.formats.sbml.system import System
from episim_jax.support.errors import hint

Bound = Mapping[str, Expression]

# Functions that call each other twice double in size at every level.
_MOST_NODES = 1_000_000

_CONSTANTS: dict[str, Expression] = {
    "CONSTANT_E": Number(math.e),
    "CONSTANT_PI": Number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_AVOGADRO": Number(6.02214179e23),  # as SBML Level 3 fixes it
    "NAME_TIME": Time(),
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "GT": ">", "GEQ": ">=", "LT": "<", "LEQ": "<="}
_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCAL = dict(zip(("CSC", "SEC", "COT", "CSCH", "SECH", "COTH"), _CIRCULAR, strict=True))
_UNARY = {"ABS": "abs", "EXP": "exp", "LN": "log", "FLOOR": "floor", "CEILING": "ceil"}
_UNARY |= {"NOT": "not"} | {name.upper(): name for name in _CIRCULAR}
_UNARY |= {f"ARC{name.upper()}": f"a{name}" for name in _CIRCULAR}
# The name of each of libSBML's node types, without its prefixes.
_KINDS = {
    code: re.sub("^AST_(FUNCTION_|LOGICAL_|RELATIONAL_)?", "", name)
    for name, code in vars(libsbml).items()
    if name.startswith("AST_")
}


class MathReader:
    """Translates the math of one model. `rates` names the `rateOf` each id that it has met."""

    def __init__(self, model: libsbml.Model, system: System) -> None:
        self.system, self.ids = system, set(system.taken)
        self.functions = {entry.getId(): entry for entry in model.getListOfFunctionDefinitions()}
        self.rates: dict[str, tuple[str, libsbml.SBase]] = {}
        self.calling: list[str] = []
        self.nodes = 0

    def __call__(self, element: libsbml.SBase, bound: Bound | None = None) -> Expression:
        """The math of a rule, a kinetic law or the like. `bound` names hide the model's."""
        self.element = element
        return self.tree(element.getMath(), bound or {})

    def tree(self, node: libsbml.ASTNode, bound: Bound) -> Expression:
        self.nodes += 1
        if self.nodes > _MOST_NODES:
            refuse(self.element, f"takes the model's math past the limit of {_MOST_NODES:,} terms.")
        kind = _KINDS.get(node.getType(), "UNKNOWN")
        if node.isNumber():
            return Number(_number(node, kind))
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "NAME":
            return self.name(node.getName(), bound)
        args = [self.tree(operand, bound) for operand in _operands(node, kind)]
        if kind == "FUNCTION":
            return self.call(node.getName(), args)
        if kind == "DELAY":
            refuse(self.element, 'uses "delay". Delay equations are not supported.')
        result = self.variadic(kind, args) or self.unary_or_binary(kind, args)
        if result is None:
            name = node.getName() or kind.lower()
            refuse(self.element, f'uses "{name}" on {len(args)} values, which is not supported.')
        return self.system.small(result)

    def name(self, name: str, bound: Bound) -> Expression:
        if name not in bound and name not in self.ids:
            advice = hint(name, sorted({*bound, *self.ids}))
            refuse(self.element, f'uses "{name}", which is not defined. {advice}')
        return bound.get(name, Name(name))

    def call(self, name: str, args: list[Expression]) -> Expression:
        definition = self.functions.get(name)
        if definition is None or definition.getBody() is None:
            refuse(self.element, f'calls "{name}", which has no function definition.')
        if name in self.calling:
            refuse(definition, "calls itself, which SBML forbids.")
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        if len(names) != len(args):
            refuse(self.element, f'gives "{name}" {len(args)} values, but it takes {len(names)}.')
        self.calling.append(name)
        result = self.tree(definition.getBody(), dict(zip(names, args, strict=True)))
        self.calling.pop()
        return result

    def variadic(self, kind: str, args: list[Expression]) -> Expression | None:
        """An operator that takes any number of values."""

        def fold(op: str, empty: Expression, items: list[Expression]) -> Expression:
            return functools.reduce(lambda a, b: self.system.small(make(op, a, b)), items, empty)

        if kind == "PLUS":
            return self.system.total(args)
        if kind in ("TIMES", "AND", "OR"):
            return fold("*" if kind == "TIMES" else kind.lower(), Number(float(kind != "OR")), args)
        if kind == "XOR":
            return fold("!=", ZERO, [truth(arg) for arg in args])
        if kind in _RELATIONS:
            return fold("and", ONE, [make(_RELATIONS[kind], *p) for p in itertools.pairwise(args)])
        if kind in ("MIN", "MAX") and args:
            return fold(kind.lower(), args[0], args[1:])
        if kind == "PIECEWISE":
            result = args[-1] if len(args) % 2 else NAN
            for value, test in reversed(list(zip(args[::2], args[1::2], strict=False))):
                result = self.system.small(make("if", test, value, result))
            return result
        return None

    def unary_or_binary(self, kind: str, args: list[Expression]) -> Expression | None:
        """An operator of one or two values."""
        match kind, args:
            case _, [x] if kind in _UNARY:
                return make(_UNARY[kind], x)
            case _, [x] if kind in _RECIPROCAL:
                return make("/", ONE, make(_RECIPROCAL[kind], x))
            case _, [x] if kind.removeprefix("ARC") in _RECIPROCAL:
                return make(f"a{_RECIPROCAL[kind[3:]]}", make("/", ONE, x))
            case "MINUS", [x]:
                return make("neg", x)
            case "MINUS", [a, b]:
                return make("+", a, make("neg", b))
            case "DIVIDE" | "POWER", [a, b]:
                return make("/" if kind == "DIVIDE" else "**", a, b)
            case "ROOT", [x] | [Number(2.0), x]:
                return make("sqrt", x)
            case "ROOT", [degree, x]:
                return make("**", x, make("/", ONE, degree))
            case "LOG", [x] | [Number(10.0), x]:
                return make("log10", x)
            case "LOG", [base, x]:
                return make("/", make("log", x), make("log", base))
            case "IMPLIES", [a, b]:
                return make("or", make("not", a), b)
            case "QUOTIENT", [a, b]:
                return _truncated(make("/", a, b))
            case "REM", [a, b]:
                return minus(a, make("*", b, _truncated(make("/", a, b))))
            case "FACTORIAL", [x]:
                return _factorial(make("floor", x), self.system.named)
            case "RATE_OF", [Name(name)]:
                if name not in self.rates:
                    self.rates[name] = self.system.fresh(f"{name}_rate"), self.element
                return Name(self.rates[name][0])
        return None


def _number(node: libsbml.ASTNode, kind: str) -> float:
    if kind == "REAL_E" and math.isfinite(node.getMantissa()):
        # libSBML multiplies by a power of ten, which rounds twice.
        digits, _, exponent = repr(node.getMantissa()).partition("e")
        return float(f"{digits}e{int(exponent or 0) + node.getExponent()}")
    return float(node.getInteger() if kind == "INTEGER" else node.getReal())


def _operands(node: libsbml.ASTNode, kind: str) -> list[libsbml.ASTNode]:
    """The operands of a node. libSBML nests a long sum or product, which this undoes."""
    operands = children_of(node)[::-1]
    while kind in ("PLUS", "TIMES") and operands and operands[-1].getType() == node.getType():
        operands += children_of(operands.pop())[::-1]
    return operands[::-1]


def _truncated(x: Expression) -> Expression:
    return make("if", make("<", x, ZERO), make("ceil", x), make("floor", x))


def _factorial(n: Expression, named: Callable[[Expression, str], Expression]) -> Expression:
    """n! from Stirling's series for (n + 12)!, which is good to 1e-13, then rounded."""
    n = named(n, "whole")
    x = named(make("+", n, Number(12.0)), "shifted")
    series = {1: 1 / 12, 3: -1 / 360, 5: 1 / 1260, 7: -1 / 1680, 9: 1 / 1188}
    logarithm = make(
        "+",
        make("*", make("+", x, Number(0.5)), make("log", x)),
        make("neg", x),
        Number(math.log(2 * math.pi) / 2),
        *(make("/", Number(c), make("**", x, Number(float(k)))) for k, c in series.items()),
        *(make("neg", make("log", make("+", n, Number(float(k))))) for k in range(1, 13)),
    )
    return named(make("floor", make("+", make("exp", logarithm), Number(0.5))), "factorial")
