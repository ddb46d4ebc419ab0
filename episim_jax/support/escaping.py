"""Keeps a user's text from being read as commands by a terminal or by LaTeX."""

import re

# Capitals that look like Latin ones are left out, as they would pass for other names.
_LETTERS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
GREEK = dict(zip(_LETTERS.split(), "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", strict=True))
_RAISED = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹", "-0123456789")
_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    # After the end of a row, these would be read as its options.
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
    **{"−": "$-$", "×": r"$\times$", "±": r"$\pm$", "∞": r"$\infty$", "₀": "$_0$", "\u00a0": "~"},
    **{letter: f"$\\{name}$" for name, letter in GREEK.items()},
}


def printable(text: object) -> str:
    """Text on one line, with a space for each control character."""
    return "".join(c if c.isprintable() or c in "\u00a0\u200c\u200d" else " " for c in str(text))


def latex_text(text: str) -> str:
    """Text as LaTeX that prints it, outside mathematics."""
    plain = "".join(_LATEX.get(character, character) for character in printable(text))
    return re.sub("[⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda power: f"$^{{{power[0].translate(_RAISED)}}}$", plain)
