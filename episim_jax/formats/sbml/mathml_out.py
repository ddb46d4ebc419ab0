"""Expression trees of single numbers to MathML."""

from episim_jax.expressions.tree import Apply, Expression, Name, Number, Time, apply
from episim_jax.formats.sbml.algebra import ONE, ZERO, is_truth
from episim_jax.formats.sbml.expansion import PIECEWISE

_TIME = (
    '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
)
_TAGS = {"+": "plus", "neg": "minus", "*": "times", "/": "divide", "**": "power"}
_TAGS |= {"<": "lt", "<=": "leq", ">": "gt", ">=": "geq", "==": "eq", "!=": "neq"}
_TAGS |= {"log": "ln", "log10": "log", "sqrt": "root", "ceil": "ceiling"}
_TAGS |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}


def mathml(node: Expression, is_test: bool = False) -> str:
    """A `<math>` element. Truth values and numbers are kept apart, as older tools need."""
    inner = _test(node) if is_test else _value(node)
    return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{inner}</math>'


def _value(node: Expression) -> str:
    match node:
        case Number(value):
            return f"<cn>{float(value)!r}</cn>"
        case Name(name):
            return f"<ci>{name}</ci>"
        case Time():
            return _TIME
        case _ if is_truth(node):
            return _value(apply(PIECEWISE, ONE, node, ZERO))
        case Apply("if", (test, yes, no)):
            return _value(apply(PIECEWISE, yes, test, no))
        case Apply(op, (*pieces, last)) if op == PIECEWISE:
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            inner = "".join(f"<piece>{_value(value)}{_test(test)}</piece>" for value, test in pairs)
            return f"<piecewise>{inner}<otherwise>{_value(last)}</otherwise></piecewise>"
        case Apply("%", (a, b)):
            # MathML's rem takes the sign of the dividend, and ours that of the divisor.
            wraps = apply("floor", apply("/", a, b))
            return _value(apply("+", a, apply("neg", apply("*", b, wraps))))
        case Apply("+" | "min" | "max", (only,)):
            return _value(only)
        case Apply("+", (a, Apply("neg", (b,)))):
            return _applied("neg", [_value(a), _value(b)])
        case Apply(op, args):
            return _applied(op, [_value(arg) for arg in args])
    raise TypeError(f"{node} is not an expression of single numbers")


def _test(node: Expression) -> str:
    if not (isinstance(node, Apply) and is_truth(node)):
        return _applied("!=", [_value(node), _value(ZERO)])
    operand = _test if node.op in ("and", "or", "not") else _value
    return _applied(node.op, [operand(arg) for arg in node.args])


def _applied(op: str, operands: list[str]) -> str:
    return f"<apply><{_TAGS.get(op, op)}/>{''.join(operands)}</apply>"
