"""The model: numbers as array leaves, everything else static."""

import datetime
import inspect
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from episim_jax.compiling.compiled import Hints
from episim_jax.model import changes
from episim_jax.model.contacts import warn_if_transposed
from episim_jax.model.display import model_html
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.parts import ModelParts
from episim_jax.model.reading import values
from episim_jax.model.reading.assembly import Assembly
from episim_jax.model.reading.resolution import Place
from episim_jax.support.errors import ModelError, hint, warn

Section = Mapping[str, object] | None


class Model(ModelParts):
    """A compartmental model. Each argument is the key or table of that name in a model file.

    The leaves are `parameters`, the `initial` values that are numbers, and the weights of any
    Python rates in `functions`. `jit`, `grad`, `vmap`, `eqx.tree_at` and Optax work on a model
    directly, and new values never recompile.
    """

    def __init__(
        self,
        *,
        compartments: Section = None,
        parameters: Section = None,
        derived: Section = None,
        flows: Section = None,
        equations: Section = None,
        new_infections: Section = None,
        infected: Sequence[str] | None = None,
        order: ArrayLike | str | Section = None,
        strata: Section = None,
        disease_free: Section = None,
        signed: Sequence[str] | None = None,
        start: datetime.date | str | None = None,
        days: float | None = None,
        name: str = "",
        about: str = "",
        source: str = "",
        unit: str = "",
        time_unit: str = "day",
        scenarios: Section = None,
        fit: Section = None,
        sweep: Section = None,
        events: Section = None,
    ) -> None:
        given = locals()
        built = Assembly({key: given[key] for key in SECTIONS})
        self.parameters, self.initial = built.parameters, built.initial
        self.functions, self.structure = built.functions, built.structure

    def __check_init__(self) -> None:
        changes.check_values(self)
        if not values.is_traced(self):
            for name, entry in self.structure.settings("scenarios").items():
                changes.check_scenario(self, name, self._scenario(name, entry))
            self._warn_of_bounds()
            warn_if_transposed(self)

    def _warn_of_bounds(self) -> None:
        # No error, since `replace` may pass a bound and the model must still save and load.
        for name, value in (self.parameters | self.initial).items():
            if bounds := self.structure.note(name).bounds:
                low, high = np.asarray(bounds, dtype=value.dtype)
                if not low <= np.asarray(value).min() <= np.asarray(value).max() <= high:
                    warn(
                        f'"{name}" lies outside its bounds [{low:g}, {high:g}], within which '
                        "fits and sweeps stay. Change the value or widen the bounds."
                    )

    @property
    def name(self) -> str:
        """The model's title."""
        return self.structure.name

    @property
    def compartments(self) -> tuple[str, ...]:
        """The name of each column of a trajectory. With strata they read `I[young]`."""
        return self.structure.labels

    @property
    def infected(self) -> tuple[str, ...]:
        """The compartments that carry infection."""
        return self.structure.unstaged(self.structure.infected)

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names that `scenario` takes. `baseline` is the model as it stands."""
        return tuple(dict.fromkeys(["baseline", *self.structure.settings("scenarios")]))

    @property
    def initial_state(self) -> Float[Array, " state"]:
        """The initial value of each of `compartments`."""
        return Dynamics(self).initial_state()

    def derivative(self, t: ArrayLike, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The right-hand side at time `t` and state `y`."""
        return Dynamics(self).derivative(t, jax.numpy.asarray(y, dtype=float))

    def replace(self, new: Section = None, /, **named: object) -> "Model":
        """The model with other values. Traceable.

        A parameter's name sets its value, a compartment's its initial value, and `order` the
        Caputo order. The mapping takes names that are no Python keywords: `{"I[young]": 5}`.
        """
        if not isinstance(new, Mapping | None):
            raise ModelError(f"replace takes names and values, as in beta=0.3, not {new!r:.60}.")
        model = changes.changed(self, {**(new or {}), **named})
        changes.check_values(model)
        matrices = (k for k, value in model.parameters.items() if np.ndim(value) == 2)
        renewed = any(model.parameters[k] is not self.parameters.get(k) for k in matrices)
        if renewed and not values.is_traced(model):
            warn_if_transposed(model)
        return model

    def scenario(self, name: str) -> "Model":
        """The model with the values of a named scenario."""
        if name not in self.scenarios:
            raise ModelError(f'there is no scenario "{name}". {hint(name, self.scenarios)}')
        entry = self._scenario(name, self.structure.settings("scenarios").get(name, {}))
        try:
            return self.replace(entry)
        except ModelError as error:
            key = ("scenarios", name, *error.key[-1:])
            cause = f'in scenario "{name}", {error.cause}'
            raise ModelError(cause, key, error.text, error.span) from None

    def _scenario(self, name: str, entry: object) -> dict[str, object]:
        entry = values.table_of(entry, Place(f'scenario "{name}"', ("scenarios", name)))
        if "about" not in self.structure.shape_of:
            entry.pop("about", None)
        return entry

    def _compile_hints(self) -> Hints:
        # Tracing the derivatives across a switch on the state gives a warning.
        structure = self.structure
        storable = not (self.functions or structure.switches_on_state)
        return Hints(storable, bool(structure.orders), len(structure.compartments))

    def __repr__(self) -> str:
        sizes = f"{len(self.compartments)} compartments, {len(self.parameters)} parameters"
        return f"<Model {self.name!r}: {sizes}>"

    def _repr_html_(self) -> str:
        return model_html(self)


SECTIONS = tuple(inspect.signature(Model.__init__).parameters)[1:]
