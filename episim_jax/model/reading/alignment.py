"""Lines up the values in an expression by the names of their lists of strata.

Where operands are over different lists, each is regrouped to the lists of all. What is left works
element by element on flat vectors, so no algebra needs to know of the lists.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from episim_jax.expressions.regrouping import Regrouping, Side
from episim_jax.expressions.tree import (
    PICK,
    REGROUP,
    Apply,
    Element,
    Expression,
    Name,
    PythonCall,
    apply,
    names_in,
)
from episim_jax.model.axes import COLUMNS, Lists, Over, is_square
from episim_jax.model.reading.resolution import Place, Vocabulary
from episim_jax.model.structure import Structure
from episim_jax.support.errors import hint, listed

Aligned = tuple[Expression, Over]
Fixed = Mapping[str, int]


@dataclass
class Alignment:
    """Knows what each name is `over`.

    `python` gives what a Python rate returns. A name that is `ambiguous` has a shape that a matrix
    along one list would have too.
    """

    lists: Lists
    over: dict[str, Over]
    compartments: Collection[str] = ()
    python: Callable[[PythonCall, list[Over], Place], Over] | None = None
    ambiguous: set[str] = field(default_factory=set)

    @staticmethod
    def of(structure: Structure) -> "Alignment":
        """For expressions of this model's names. More may be added to its `over`."""
        return Alignment(structure.lists, dict(structure.over), structure.rank)

    def read(self, node: Expression, place: Place) -> Aligned:
        """A parsed expression with its names bound and its values lined up, and what it is over."""
        return self(
            Vocabulary(self.over, self.compartments, self.lists.names).bind(node, place), place
        )

    def __call__(self, node: Expression, place: Place) -> Aligned:
        if isinstance(node, Name):
            return node, self.over[node.name]
        if isinstance(node, Element):
            return self._element(node, place)
        if not isinstance(node, Apply | PythonCall):
            return node, ()
        if isinstance(node, Apply) and node.op == "sum" and self._lists_in(node.args[1:]):
            return self._sum(node, place)
        operands = [self(arg, place) for arg in node.args]
        inner = replace(node, args=tuple(operand for operand, _ in operands))
        if isinstance(node, PythonCall):
            given = [over for _, over in operands]
            return inner, self.python(node, given, place) if self.python else self.over[
                f"#{node.key}"
            ]
        if node.regrouping:
            return inner, node.regrouping.after.over
        if node.op in ("sum", PICK) or (node.op in ("min", "max") and len(operands) == 1):
            return inner, ()
        if node.op == "@":
            return self._product(node, *operands, place=place)
        over = self._common([over for _, over in operands], node, place)
        return replace(node, args=tuple(self.spread(x, over) for x in operands)), over

    def _common(self, given: Sequence[Over], node: Expression, place: Place) -> Over:
        names = {name for over in given for name in over}
        if any(name + COLUMNS in names and name + COLUMNS not in x for x in given for name in x):
            place.fail('combines a matrix with a list element by element. Use "@".', node)
        if sum(name.endswith(COLUMNS) and name not in self.lists.names for name in names) > 1:
            place.fail(
                'combines matrices along different lists. Apply each with "@" in turn.', node
            )
        return next((over for over in given if len(over) == len(names)), self.lists.ordered(names))

    def regrouped(
        self, value: Aligned, onto: Over, picks: Fixed | None = None, places: Fixed | None = None
    ) -> Expression:
        """A value at the strata that it `picks`, summed or repeated `onto` these `places`."""
        node, over = value
        if over == onto and not picks and not places:
            return node
        before, after = (
            Side(x, self.lists.sizes(x), self.lists.shape(x), tuple((fixed or {}).items()))
            for x, fixed in ((over, picks), (onto, places))
        )
        return Apply(REGROUP, (node,), Regrouping(before, after), node, span=node.span)

    def spread(self, value: Aligned, onto: Over) -> Expression:
        """A value repeated along the lists that it lacks. One number needs no repeating."""
        return self.regrouped(value, onto) if value[1] else value[0]

    def onto(self, value: Aligned, over: Over, place: Place, what: str) -> Expression:
        """A value for something that is `over` these lists, or an error if it has others."""
        extra = [name for name in value[1] if name not in over]
        if any(name not in self.lists.names for name in extra):
            place.fail('comes to a matrix. Apply the matrix to a list with "@".')
        if extra:
            place.fail(
                f"has a value for each {' and '.join(extra)}, but {what} has not. Sum it, as in "
                f'"sum(..., {", ".join(extra)})", or pick one stratum.'
            )
        return self.spread(value, over)

    def fixed(self, over: Over, node: Element, place: Place) -> dict[str, int]:
        """The place along each list that the labels of an element pick."""
        if not self.lists.strata:
            place.fail(
                "has square brackets, but the model has no [strata]. Group terms with round ones.",
                node,
            )
        if len(node.labels) > len(over):
            kind = f"over {listed(self.lists.written(over))}" if over else "a number"
            place.fail(f'indexes "{node.name}", which is {kind}.', node)
        picks, by_name = dict[str, int](), self.lists.by_name
        for label in node.labels:
            left = [name for name in over if name not in picks]
            named, _, rest = (part.strip() for part in label.partition("="))
            if named in left and not any(label in by_name[name].rank for name in left):
                left, label = [named], rest
            homes = [name for name in left if label in by_name[name].rank]
            if not homes:
                known = dict.fromkeys(x for name in left for x in by_name[name].labels)
                place.fail(f'has "{label}", which is no stratum. {hint(label, known)}', node)
            if len(node.labels) < len(over) and len({by_name[name] for name in homes}) > 1:
                place.fail(
                    f'has "{label}", which several lists have. Write {homes[0]}={label}.', node
                )
            picks[homes[0]] = by_name[homes[0]].rank[label]
        return picks

    def picked(self, value: Aligned, picks: Fixed, written: Expression | None = None) -> Aligned:
        """A value at these places, over the lists that are left."""
        picks = {name: at for name, at in picks.items() if name in value[1]}
        left = tuple(name for name in value[1] if name not in picks)
        return self._as_rows(self.regrouped(value, left, picks), left, written) if picks else value

    def _as_rows(self, node: Expression, over: Over, written: Expression | None) -> Aligned:
        """Without its rows, the columns of a matrix are a plain list again."""
        assert isinstance(node, Apply) and node.regrouping
        plain = {name + COLUMNS: name for name in self.lists.names if name not in over}
        if (rows := tuple(plain.get(name, name) for name in over)) != over:
            side = replace(node.regrouping.after, over=rows)
            node = Apply(REGROUP, (node,), Regrouping(side, side), node)
        return replace(node, written=written or node.written), rows

    def _element(self, node: Element, place: Place) -> Aligned:
        over = self.over[node.name]
        picks = self.fixed(over, node, place)
        if is_square(over) and tuple(picks) == over[: len(picks)]:
            return replace(node, positions=tuple(picks.values())), over[: 2 - len(picks)]
        if len(picks) < len(over):
            return self.picked((Name(node.name), over), picks, node)
        position = 0
        for name, size in zip(over, self.lists.sizes(over), strict=True):
            position = position * size + picks[name]
        return replace(node, positions=(position,)), ()

    def _lists_in(self, args: Sequence[Expression]) -> list[str]:
        names = (arg.name for arg in args if isinstance(arg, Name))
        return [name for name in names if name in self.lists.names and name not in self.over]

    def _sum(self, node: Apply, place: Place) -> Aligned:
        names, (inner, over) = self._lists_in(node.args[1:]), self(node.args[0], place)
        if len(names) < len(node.args) - 1:
            place.fail('must sum one value over lists, as in "sum(S + I, age)".', node)
        for name in (name for name in names if name not in over):
            place.fail(f'sums over "{name}", but that value is not given by {name}.', node)
        left = tuple(name for name in over if name not in names)
        if not left and len(self.lists.names) == 1:
            return replace(node, args=(inner,)), ()
        return self._as_rows(self.regrouped((inner, over), left), left, node)

    def _product(self, node: Apply, *operands: Aligned, place: Place) -> Aligned:
        """`M @ x` sums over the list of the columns of `M`, and lines up all the other lists."""
        (left, rows), (right, others) = operands
        if not rows or not others:
            place.fail('uses "@" on a single number. Write "*", or give a matrix.', node)
        if len(set(self.lists.axes(rows + others))) == 1:
            return replace(node, args=(left, right)), max(rows, others, key=len)[
                : len(rows + others) - 2
            ]
        plain = [all(name in self.lists.names for name in over) for over in (rows, others)]
        if plain[0] and not plain[1]:
            # `x @ M` sums over the rows of the matrix.
            summed = self.lists.written(others)[-1]
            both = self.lists.ordered(rows + others)
        elif not plain[1]:
            place.fail('multiplies two matrices. Apply each with "@" in turn: A @ (B @ x).', node)
        else:
            summed, column = rows[-1], self.lists.written(rows)[-1]
            self._refuse_ambiguous(node, place)
            others = tuple(summed if name == column else name for name in others)
            both = self.lists.ordered(rows + others)
        if summed not in rows or summed not in others:
            name = self.lists.by_name[summed].name
            place.fail(
                f'applies a matrix along "{name}" to a value that is not given by {name}.', node
            )
        factors = (
            self.regrouped(x, both)
            for x in ((left, rows), (self._renamed(operands[1], others), others))
        )
        kept = tuple(name for name in both if name != summed)
        return self._as_rows(self.regrouped((apply("*", *factors), both), kept), kept, node)

    def _renamed(self, value: Aligned, over: Over) -> Expression:
        """The same flat vector, taken to be over other lists of the same sizes."""
        if over == value[1]:
            return value[0]
        side = Side(over, self.lists.sizes(over), self.lists.shape(value[1]))
        return Apply(REGROUP, (value[0],), Regrouping(side, side), value[0])

    def _refuse_ambiguous(self, node: Apply, place: Place) -> None:
        for name in sorted(names_in(node.args[0]) & self.ambiguous):
            if all(x in self.lists.names for x in self(node.args[0], place)[1]):
                first = self.over[name][0]
                place.fail(
                    f'takes "{name}" as a matrix, but its shape could be read in several ways. Say '
                    f'which, as in {name} = {{ value = [...], over = ["{first}", "{first}"] }}.',
                    node,
                )
