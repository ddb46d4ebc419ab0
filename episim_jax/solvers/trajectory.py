"""The result of one run."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from episim_jax.expressions.parser import normal_name
from episim_jax.model.model import Model
from episim_jax.model.reading.alignment import Alignment
from episim_jax.model.reading.resolution import Place
from episim_jax.model.reading.values import is_traced, on_device
from episim_jax.model.running.extension import extended, running_structure
from episim_jax.model.running.guarded import Guarded
from episim_jax.outputs.reading import read_outputs
from episim_jax.outputs.values import unless_failed
from episim_jax.solvers.times import dates_of
from episim_jax.support.errors import ModelError, warn

if TYPE_CHECKING:
    import pandas as pd


class Trajectory(eqx.Module):
    """The state `ys` at the times `ts`, with a column for each of `model.compartments`.

    `ok` is False only under `jit` or `vmap`, where a failure cannot be raised; `ys` is
    then all NaN. `error` is a fractional solver's estimate of its relative error, where it chose
    its own step.
    """

    ts: Float[Array, " time"]
    ys: Float[Array, "time compartment"]
    ok: Bool[Array, ""]
    steps: Int[Array, ""]
    model: Model
    error: Float[Array, ""] | None = None
    _stepwise: Float[Array, "time parameter"] | None = None
    _event_times: Float[Array, " firing"] | None = None

    @property
    def events(self) -> dict[str, Array]:
        """The times at which each event fired.

        Under `jit`, `vmap` or `grad` each array has the first 128 of them, padded with NaN.
        """
        names, times = [event.name for event in self.model.structure.events], self._event_times
        if times is None:
            return {}
        rows = dict(zip(names, jnp.split(times, len(names), axis=-1), strict=True))
        for name, row in () if is_traced(times) else rows.items():
            if not np.isnan(np.asarray(row)[..., -1]).all():
                warn(
                    f'only the first {row.shape[-1]:,} times of the event "{name}" were kept. '
                    f'The output "event_count({name})" counts them all.'
                )
        if is_traced(times) or times.ndim > 1:
            return rows
        return {
            name: on_device(np.asarray(x)[~np.isnan(np.asarray(x))]) for name, x in rows.items()
        }

    def _whole(self) -> tuple[Model, Array]:
        """The model in which the parameters that events set are compartments, and its states."""
        if self._stepwise is None:
            return self.model, self.ys
        running = extended(self.model, running_structure(self.model.structure))
        return running, jnp.concatenate([self.ys, self._stepwise], axis=-1)

    def __getitem__(self, name: str) -> Array:
        """A compartment, a derived name or any expression of them, over time.

        With strata, `run["I"]` has an axis for each list, and `run["I[young]"]` picks from one.
        """
        structure = self.model.structure
        if not isinstance(name, str):
            raise ModelError(f'index a run by name, as in run["{structure.labels[0]}"], or use ys.')
        if normal_name(name) in structure.labels:
            return self.ys[..., structure.labels.index(normal_name(name))]
        if self.ys.ndim > 2:
            return jax.vmap(lambda run: run[name])(self)
        outputs = read_outputs(structure, (name,))
        if outputs.scalars or outputs.structure != running_structure(structure):
            raise ModelError(
                f'"{name}" must be computed during the solve. Ask for it with '
                f'observe(model, times, ["{name}"]), or as an output of sweep.'
            )

        model, ys = self._whole()
        model = unless_failed(model, self.ok)

        node, place = Place(f'"{name}"').parse(name, structure.start)
        (over,) = dict(outputs.over).values()
        node = Alignment.of(model.structure).read(node, place)[0]
        values = jax.vmap(lambda t, y: jnp.asarray(Guarded(model).scope(t, y)(node), float))(
            self.ts, ys
        )
        return values.reshape(len(ys), *structure.lists.sizes(over)) + jnp.where(
            self.ok, 0.0, jnp.nan
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A column for each compartment, indexed by time, or by date if the model has a start.

        A compartment in stages has a column for each stage, and one at the end for their sum.
        """
        import pandas as pd

        if self.ys.ndim > 2:
            raise ModelError("this holds several runs, from vmap. Use ys, or use sweep.")
        dates = dates_of(self.model.structure, self.ts)
        index = pd.Index(np.asarray(self.ts), name="time")
        index = index if dates is None else pd.DatetimeIndex(dates, name="date")
        structure, ys = self.model.structure, np.asarray(self.ys)
        frame = pd.DataFrame(ys, index, list(structure.labels))
        for name, stages in structure.stages:
            frame[list(structure.labels_of(name))] = sum(
                ys[:, structure.span_of[x]] for x in stages
            )
        return frame

    def _repr_html_(self) -> str | None:
        return self.to_pandas()._repr_html_() if self.ys.ndim == 2 else None
