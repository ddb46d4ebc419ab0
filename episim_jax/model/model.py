"""The model: numbers as array leaves, everything else static."""

import datetime
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from episim_jax.model import changes, values
from episim_jax.model.assembly import Assembly
from episim_jax.model.dynamics import Dynamics
from episim_jax.model.errors import ModelError, hint
from episim_jax.model.functions import PythonRate
from episim_jax.model.resolution import Place
from episim_jax.model.structure import Structure

Section = Mapping[str, Any] | None


class Model(eqx.Module):
    """A compartmental model. Each argument is the key or table of that name in a model file.

    The leaves are `parameters`, the `initial` values that are numbers, and the weights of any
    Python rates in `functions`. `jit`, `grad`, `vmap`, `eqx.tree_at` and Optax work on a model
    directly, and new values never recompile.
    """

    parameters: dict[str, Array]
    initial: dict[str, Array]
    functions: dict[str, PythonRate]
    structure: Structure = eqx.field(static=True)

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
        order: Any = None,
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
    ) -> None:
        given = locals()
        built = Assembly({key: given[key] for key in SECTIONS})
        self.parameters, self.initial = built.parameters, built.initial
        self.functions, self.structure = built.functions, built.structure

    def __check_init__(self) -> None:
        changes.check_values(self)
        if not values.is_traced(self):
            self._check_bounds()
            for scenario in self.structure.settings("scenarios"):
                key = ("scenarios", scenario)
                for label in values.table_of(self._scenario(scenario), Place("a scenario", key)):
                    if label != "order":
                        changes.locate(self, label, (*key, label))

    def _check_bounds(self) -> None:
        for section, leaves in (("parameters", self.parameters), ("compartments", self.initial)):
            for name, value in leaves.items():
                low, high = self.structure.note(name).bounds or (-np.inf, np.inf)
                if not low <= np.asarray(value).min() <= np.asarray(value).max() <= high:
                    raise ModelError(
                        f'"{name}" lies outside its bounds [{low:g}, {high:g}]. '
                        "Change the value or widen the bounds.",
                        (section, name),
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
        return self.structure.infected

    @property
    def scenarios(self) -> tuple[str, ...]:
        """The names that `scenario` takes. `baseline` is the model as it stands."""
        return tuple(dict.fromkeys(["baseline", *self.structure.settings("scenarios")]))

    @property
    def initial_state(self) -> Float[Array, " state"]:
        """The initial value of each of `compartments`."""
        return Dynamics(self).initial_state()

    def derivative(self, t: Any, y: Float[Array, " state"]) -> Float[Array, " state"]:
        """The right-hand side at time `t` and state `y`."""
        return Dynamics(self).derivative(t, jax.numpy.asarray(y, dtype=float))

    def replace(self, new: Section = None, /, **named: Any) -> "Model":
        """The model with other values. Traceable.

        A parameter's name sets its value, a compartment's its initial value, and `order` the
        Caputo order. The mapping takes names that are no Python keywords: `{"I[young]": 5}`.
        """
        model = changes.changed(self, {**(new or {}), **named})
        changes.check_values(model)
        return model

    def scenario(self, name: str) -> "Model":
        """The model with the values of a named scenario."""
        if name not in self.scenarios:
            raise ModelError(f'there is no scenario "{name}". {hint(name, self.scenarios)}')
        model = changes.changed(self, self._scenario(name), ("scenarios", name))
        changes.check_values(model)
        return model

    def _scenario(self, name: str) -> Any:
        entry = self.structure.settings("scenarios").get(name, {})
        if isinstance(entry, dict) and "about" not in self.structure.shape_of:
            entry.pop("about", None)
        return entry

    def __repr__(self) -> str:
        sizes = f"{len(self.compartments)} compartments, {len(self.parameters)} parameters"
        return f"<Model {self.name!r}: {sizes}>"


SECTIONS = tuple(inspect.signature(Model.__init__).parameters)[1:]
