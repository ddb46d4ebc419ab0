"""Expression tree to text that parses back to the same tree."""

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


def number_text(value: float) -> str:
    """The shortest text that reads back as `value`."""
    return repr(float(value)).removesuffix(".0")


def unparse(node: Expression, floor: int = 0) -> str:
    """`node` as text, in brackets if it binds no tighter than `floor`."""
    match node:
        case Number(value, text):
            return text or (f"({number_text(value)})" if value < 0 else number_text(value))
        case Name(name):
            return name
        case Time():
            return "t"
        case Element(name, labels):
            return f"{name}[{', '.join(labels)}]"
        case Apply(written=written) if written is not None:
            return unparse(written, floor)
        case Apply(op) if op in POWER_OF:
            return f"({_operation(node)})" if POWER_OF[op] <= floor else _operation(node)
        case Apply(name, args) | PythonCall(name, args):
            name = "function" if isinstance(node, PythonCall) else name
            return f"{name}({', '.join(unparse(arg) for arg in args)})"


def _operation(node: Apply) -> str:
    op, args, power = node.op, node.args, POWER_OF[node.op]
    if op == "if":
        return f"{unparse(args[1], power)} if {unparse(args[0], power)} else {unparse(args[2])}"
    if op in ("neg", "not"):
        return ("-" if op == "neg" else "not ") + unparse(args[0], power)
    if op == "+":
        text = unparse(args[0], power)
        for term in args[1:]:
            if isinstance(term, Apply) and term.op == "neg":
                text += f" - {unparse(term.args[0], power)}"
            else:
                text += f" + {unparse(term, power)}"
        return text
    left = unparse(args[0], power if op == "**" or op in COMPARISONS else power - 1)
    return f" {op} ".join([left, *(unparse(arg, power) for arg in args[1:])])
