"""Bytes to a libSBML document, with whatever is unsafe or malformed refused first."""

import re
from typing import NoReturn
from xml.parsers import expat

import libsbml

from episim_jax.support import limits
from episim_jax.support.errors import ModelError
from episim_jax.support.files import marked_encoding

# libSBML recurses over nested elements and over operands in C++, where a full stack ends the
# process.
_DEEPEST, _MOST_OPERANDS = 400, 5_000
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+ (\w+)")
# Of these only comp bears on the numbers.
_KNOWN_PACKAGES = ("comp", "layout", "render", "groups")
# Faults in metaids, ontology terms, annotations and notes, none of which moves a number.
_COSMETIC = {10307, 10308, 10309, *range(10401, 10405), *range(10801, 10805)}
_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")


class Refusal(ModelError):
    """A fault at a line of an SBML file. The reader adds the file's name."""


def refuse(element: libsbml.SBase, cause: str) -> NoReturn:
    """Raise an error that names an SBML element and its line."""
    raise Refusal(f"line {element.getLine()}: {described(element)} {cause}")


def described(element: libsbml.SBase) -> str:
    """An element as a message names it, such as `the kinetic law of reaction "r1"`."""
    kind = re.sub("(?=[A-Z])", " ", element.getElementName()).lower()
    for getter in ("getVariable", "getSymbol"):
        if hasattr(element, getter) and (target := getattr(element, getter)()):
            return f'the {kind} for "{target}"'
    if name := element.getId() or element.getName():
        return f'{kind} "{name}"'
    parent = element.getParentSBMLObject()
    if parent is None or parent.getElementName().startswith(("listOf", "sbml")):
        return f"the {kind}"
    return f"the {kind} of {described(parent)}"


def children_of(node: libsbml.ASTNode | libsbml.XMLNode | None) -> list:
    """The children of a node of math or of XML."""
    return [] if node is None else [node.getChild(k) for k in range(node.getNumChildren())]


def decoded(content: bytes) -> str:
    """The text of an XML file, in the encoding that it announces."""
    announced = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", content)
    encoding = marked_encoding(content) or (announced[1].decode() if announced else "utf-8")
    try:
        return content.decode(encoding)
    except (UnicodeError, LookupError):
        raise ModelError(f"cannot be read as {encoding}. Save the file as UTF-8.") from None


def parsed(text: str) -> libsbml.SBMLDocument:
    """The SBML document in `text`. It owns its model, so keep it while that is in use."""
    declaration = _DECLARATION.match(text)
    skipped = declaration[0] if declaration else ""
    head = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * skipped.count("\n")
    text = head + text[len(skipped) :]
    _screen(text)
    document = libsbml.readSBMLFromString(text)
    check_errors(document)
    if document.getModel() is None:
        raise ModelError("holds no <model>.")
    return document


def check_errors(document: libsbml.SBMLDocument) -> None:
    """Refuse a document in which libSBML has found a fault that could move a number."""
    for error in map(document.getError, range(document.getNumErrors())):
        if (error.isError() or error.isFatal()) and error.getErrorId() not in _COSMETIC:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())
            raise Refusal(
                f"line {error.getLine()}: is not valid SBML: "
                f"{error.getShortMessage().rstrip('.')}. {detail:.400}"
            )


def _screen(text: str) -> None:
    """Refuse entities, packages and sizes that libSBML must never see."""
    parser = expat.ParserCreate(namespace_separator=" ")
    path: list[str] = []
    counts = [0]

    def fail(cause: str) -> NoReturn:
        raise Refusal(f"line {parser.CurrentLineNumber}: {cause}")

    def doctype(*_: object) -> NoReturn:
        fail("has a DOCTYPE, which SBML does not use. Entities are never expanded: remove it.")

    def start(name: str, attributes: dict[str, str]) -> None:
        tag = name.rpartition(" ")[2]
        if not path and tag != "sbml":
            fail(f"is not SBML: its outermost element is <{tag:.60}>, not <sbml>.")
        counts[-1] += 1
        if len(path) >= _DEEPEST:
            fail(f"nests elements deeper than the limit of {_DEEPEST}. Split the formula.")
        wide = counts[-1] > _MOST_OPERANDS and path[-1] == "apply"
        if wide or len(attributes.get("formula", "")) > limits.EXPRESSION_LENGTH:
            fail("has a formula past the limit of size. Split it into assignment rules.")
        for used in filter(None, map(_PACKAGE.fullmatch, (name, *attributes))):
            harmless = used[1] in _KNOWN_PACKAGES or used[2] == "required"
            if not harmless and "annotation" not in path:
                fail(f'uses the SBML package "{used[1]}", which is not supported. Use core SBML.')
        if tag == "externalModelDefinition":
            fail(
                "has an external model definition, but no other file or address is ever opened. "
                "Copy that model into this file as a model definition."
            )
        path.append(tag)
        counts.append(0)

    def end(_: str) -> None:
        path.pop()
        counts.pop()

    parser.StartDoctypeDeclHandler = doctype
    parser.StartElementHandler, parser.EndElementHandler = start, end
    try:
        parser.Parse(text.encode(errors="surrogatepass"), True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise Refusal(f"line {error.lineno}: is not well-formed XML: {cause}.") from None
