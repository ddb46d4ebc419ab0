"""A flow in k stages: a chain of k compartments, so that its wait is Erlang with the same mean."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from episim_jax.expressions.labels import label_of, name_of, split_label
from episim_jax.expressions.tree import Apply, Element, Expression, Name, Number, apply
from episim_jax.model.flows import Flow
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.flow_table import place_of
from episim_jax.model.structure import Structure


def stages_of(flows: list[Flow], align: Alignment) -> dict[str, tuple[str, ...]]:
    """The compartments that stand for the stages of each source of a flow with some."""
    found: dict[str, tuple[str, ...]] = {}
    for flow in (flow for flow in flows if flow.stages > 1):
        source, place = str(flow.source), place_of(flow.name)
        if source in found:
            place.fail(
                f'has "stages", and so has another flow out of "{source}". Give them to one: the '
                "other exits apply at every stage. To part people at the end of one wait, let it "
                "lead to a compartment that they leave quickly."
            )
        found[source] = tuple(f"{source}_{k}" for k in range(1, flow.stages + 1))
        for name in sorted(align.over.keys() & found[source]):
            place.fail(f'needs the name "{name}" for a stage of "{source}". Rename the other.')
    return found


def in_stages(flow: Flow, stages: Mapping[str, tuple[str, ...]]) -> Iterator[Flow]:
    """The flow from each stage of its source, and into the first of its target."""

    def stage(label: str | None, k: int) -> str | None:
        name, parts = split_label(label or "")
        return label_of(stages[name][k], parts) if name in stages else label

    source = name_of(flow.source or "")
    if source not in stages:
        yield replace(flow, target=stage(flow.target, 0))
        return
    for k, name in enumerate(stages[source]):
        # A move between strata keeps its stage.
        target = stage(flow.target, k if name_of(flow.target or "") == source else 0)
        step = replace(flow, source=stage(flow.source, k), target=target, stages=1)
        if flow.per_capita is None:
            yield replace(step, rate=_share(flow, source, name))
        elif flow.stages == 1:
            yield step
        else:
            step = replace(step, per_capita=apply("*", Number(float(flow.stages)), flow.per_capita))
            onward = {
                "name": f"{flow.name}, stage {k + 1}",
                "target": stage(source, min(k + 1, flow.stages - 1)),
                "infection": None,
            }
            yield step if k + 1 == flow.stages else replace(step, **onward)  # type: ignore[arg-type]


def _share(flow: Flow, whole: str, stage: str) -> Expression:
    """A rate with the factor `whole` replaced by one of its stages."""

    def replaced(node: Expression) -> Expression | None:
        if isinstance(node, Name | Element) and node.name == whole:
            return replace(node, name=stage)
        if not isinstance(node, Apply):
            return None
        if node.op == "+" and None not in (terms := [replaced(term) for term in node.args]):
            return apply("+", *filter(None, terms))
        factors = {"*": node.args, "/": node.args[:1], "neg": node.args}.get(node.op, ())
        if node.regrouping and {*node.regrouping.before.free} <= {*node.regrouping.after.free}:
            factors = node.args
        for k, factor in enumerate(factors):
            if (new := replaced(factor)) is not None:
                args = (*node.args[:k], new, *node.args[k + 1 :])
                return replace(node, args=args, written=node.written and new)
        return None

    if (rate := replaced(flow.rate)) is None:
        place_of(flow.name).fail(
            f'leaves "{whole}", which has stages, at a rate that is not "{whole}" times something. '
            'Give it as "per_capita", so that it can apply at every stage.'
        )
    return rate


def with_stages(structure: Structure, stages: Mapping[str, tuple[str, ...]]) -> Structure:
    """The structure with these stages in place of each compartment, but for its flows.

    Those who are there at the start are in the first stage. At a disease-free state that the model
    gives, they are spread evenly, as they are at any equilibrium without other exits.
    """

    def each(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(stage for name in names for stage in stages.get(name, (name,)))

    firsts = [
        (stage, Number(0.0) if k else Name(name))
        for name in stages
        for k, stage in enumerate(stages[name])
    ]
    resting = [
        (stage, apply("/", node, Number(float(len(stages[name])))) if name in stages else node)
        for name, node in structure.disease_free
        for stage in each((name,))
    ]
    sums = [(name, apply("+", *map(Name, names))) for name, names in stages.items()]
    return replace(
        structure,
        compartments=each(structure.compartments),
        infected=each(structure.infected),
        signed=each(structure.signed),
        derived=(*sums, *structure.derived),
        initial_rules=(*structure.initial_rules, *firsts),
        disease_free=tuple(resting),
        stages=tuple(stages.items()),
    )
