import pytest

import episim_jax as epi
from tests.formats.sbml import documents as d

BASE = (d.compartment(), d.species("A", 1), d.parameter("p", 1), d.reaction("r", "A ->", "p * A"))
X = d.parameter("x", 0)
FBC = "http://www.sbml.org/sbml/level3/version1/fbc/version2"


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([d.element("algebraicRule", d.math("p - 1"))], r"line \d+: the algebraic rule is not"),
        ([d.element("constraint", d.math("A > 0"))], "the constraint is not supported"),
        ([d.rule("p", "delay(A, 1)")], 'rule for "p" uses "delay"'),
        ([d.reaction("s", "-> A", None)], 'reaction "s" has no kinetic law'),
        ([d.reaction("s", "-> B", "1")], '"B", which is no species'),
        ([d.reaction("s", "-> A", "pp")], 'law of reaction "s" uses "pp".*Did you mean "p"'),
        ([d.reaction("s", "-> A", "f(1)")], '"f", which has no function definition'),
        ([d.function("f", "lambda(a, f(a))"), d.rule("p", "f(1)")], "calls itself"),
        ([d.function("f", "lambda(a, a)"), d.rule("p", "f(1, 2)")], "but it takes 1"),
        ([d.parameter("x"), d.rule("p", "x")], 'parameter "x" has no value'),
        ([d.parameter("A", 1)], "needs an id of its own"),
        ([d.species("B", 1, compartment="d")], '"d", which is no compartment'),
        ([d.rule("A", "1")], "Make it a boundary species"),
        ([d.rule("p", "1"), d.rate_rule("p", "1")], "second rule"),
        ([X, d.rule("p", "x"), d.rule("x", "p")], "cycle"),
        ([X, d.initial("p", "x"), d.initial("x", "p")], "cycle"),
        ([d.event("e", "A < 0.5", {"p": "2"}, delay="1")], r'line \d+: event "e" has a delay'),
        ([d.event("e", "time > 1", {"p": "2"}, delay="A")], 'event "e" has a delay'),
        ([d.event("e", "A == 0.5", {"p": "2"})], 'event "e" uses "=="'),
        ([d.event("e", "A < 0.5", {"p": "2"}, priority="A")], 'event "e" has a priority'),
        ([d.rule("p", "A"), d.event("e", "A < 0.5", {"p": "2"})], "an assignment rule sets too"),
        ([d.event("e", "time > 1", {"p": "2"}, priority="A")], "priority"),
        (
            [d.function("rate", "lambda(a, NaN)"), d.event("e", "rate(A) < 0", {"p": "2"})],
            'event "e" is triggered by "rate"',
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_run_is_refused_by_name(load, parts, message):
    with pytest.raises(epi.ModelError, match=f"model.xml.*{message}"):
        load(d.document(*BASE, *parts))


def test_a_fast_reaction_is_refused(load):
    text = d.document(*BASE).replace('version="2"', 'version="1"').replace("version2", "version1")
    with pytest.raises(epi.ModelError, match='reaction "r" is "fast"'):
        load(text.replace("reversible=", 'fast="true" reversible='))


def test_a_package_is_refused_only_where_it_is_used(load):
    text = d.document(*BASE).replace("<sbml ", f'<sbml xmlns:fbc="{FBC}" fbc:required="false" ')
    assert load(text.replace("fbc", "other")).compartments == ("A",)
    with pytest.raises(epi.ModelError, match='package "fbc"'):
        load(text.replace("</model>", "<fbc:listOfObjectives/></model>"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_entities_are_never_expanded(load, tmp_path, encoding):
    (other := tmp_path / "other.txt").write_text("contents")
    head = f'<!DOCTYPE sbml [<!ENTITY a "inner"><!ENTITY b SYSTEM "{other.as_uri()}">]>'
    with pytest.raises(epi.ModelError, match="line 1: has a DOCTYPE"):
        load((head + d.document(*BASE, name="&a;")).encode(encoding))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not well-formed XML"),
        (b"\xff\x01\x02", "Save the file as UTF-8"),
        (b"<html></html>", "outermost element is <html>"),
        (d.document(*BASE)[:-30], "not well-formed XML"),
        (d.document(*BASE).replace('value="1"', 'value="one"'), r"line \d: is not valid SBML"),
        (d.document(*BASE).replace("<times/>", "<curl/>"), "not valid SBML"),
        (d.document(*BASE).replace("<times/>", "<apply>" * 999 + "</apply>" * 999), "deeper"),
        (d.document(*BASE).replace("<times/>", "<plus/>" + "<pi/>" * 9999), "limit of size"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_broken_file_gets_a_message(load, content, message):
    with pytest.raises(epi.ModelError, match=message):
        load(content)


def test_functions_that_double_without_end_are_stopped(load, monkeypatch):
    monkeypatch.setattr("episim_jax.formats.sbml.mathml_in._MOST_NODES", 5_000)
    parts = [d.function(f"f{k}", f"lambda(a, f{k + 1}(a) + f{k + 1}(a))") for k in range(40)]
    with pytest.raises(epi.ModelError, match="past the limit"):
        load(d.document(*BASE, *parts, d.function("f40", "lambda(a, a)"), d.rule("p", "f0(A)")))


def test_the_command_line_exits_2_on_a_refusal(episim, tmp_path):
    (tmp_path / "m.xml").write_text(d.document(*BASE, d.rule("p", "delay(A, 1)")))
    result = episim("simulate", "m.xml")
    assert result.code == 2 and "delay" in result.err and "Traceback" not in result.err
