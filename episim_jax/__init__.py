"""Differentiable compartmental epidemic models on JAX.

The names in `_HOMES` are public, and nothing else is. Each is imported when first used.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from episim_jax.support.version import __version__ as __version__


def _prepare() -> None:
    from episim_jax.support.interrupts import end_at_once_while_importing

    end_at_once_while_importing()

    # First, so that the cache knows the files as they were before any of them was loaded.
    import_module("episim_jax.compiling.sources")

    import jax

    from episim_jax.compiling.xla import compile_loops_whole

    compile_loops_whole()
    if "JAX_ENABLE_X64" not in os.environ:
        jax.config.update("jax_enable_x64", True)


_prepare()

_HOMES = {
    "Model": "model.model",
    "EpisimError": "support.errors",
    "ModelError": "support.errors",
    "DataError": "support.errors",
    "SolveError": "support.errors",
    "EpisimWarning": "support.errors",
    "load": "catalog.loading",
    "save": "catalog.loading",
    "read_cases": "formats.cases",
    "simulate": "solvers.simulate",
    "observe": "analysis.observe",
    "Trajectory": "solvers.trajectory",
    "r0": "analysis.reproduction.numbers",
    "next_generation": "analysis.reproduction.numbers",
    "effective_r": "analysis.reproduction.numbers",
    "disease_free_state": "analysis.reproduction.disease_free",
    "threshold": "analysis.threshold",
    "sensitivity": "analysis.sensitivity",
    "closed_forms": "analysis.symbolic.closed_forms",
    "equilibria": "analysis.equilibria.points",
    "endemic_state": "analysis.equilibria.points",
    "stability": "analysis.equilibria.stability",
    "bifurcation": "analysis.equilibria.bifurcation",
    "positivity": "analysis.invariance.region",
    "population_bound": "analysis.invariance.region",
    "lyapunov": "analysis.invariance.lyapunov",
    "sweep": "sweeps.sweep",
    "design": "sweeps.designs.design",
    "open_sweep": "sweeps.stores.files",
    "bands": "sweeps.statistics.bands",
    "prcc": "sweeps.statistics.global_sensitivity",
    "sobol_indices": "sweeps.statistics.global_sensitivity",
    "fit": "fitting.fit",
    "compare": "fitting.comparison",
    "posterior": "fitting.uncertainty.posterior",
    "optimal_control": "control.plan",
    "report": "reports.report",
    "reproduce": "reports.reproduce",
    "plot": "reports",
}

__all__ = list(_HOMES)

if TYPE_CHECKING:
    # Editors and type checkers cannot follow `__getattr__`. A test holds this to `_HOMES`.
    from episim_jax.analysis.equilibria.bifurcation import bifurcation as bifurcation
    from episim_jax.analysis.equilibria.points import endemic_state as endemic_state
    from episim_jax.analysis.equilibria.points import equilibria as equilibria
    from episim_jax.analysis.equilibria.stability import stability as stability
    from episim_jax.analysis.invariance.lyapunov import lyapunov as lyapunov
    from episim_jax.analysis.invariance.region import population_bound as population_bound
    from episim_jax.analysis.invariance.region import positivity as positivity
    from episim_jax.analysis.observe import observe as observe
    from episim_jax.analysis.reproduction.disease_free import (
        disease_free_state as disease_free_state,
    )
    from episim_jax.analysis.reproduction.numbers import effective_r as effective_r
    from episim_jax.analysis.reproduction.numbers import next_generation as next_generation
    from episim_jax.analysis.reproduction.numbers import r0 as r0
    from episim_jax.analysis.sensitivity import sensitivity as sensitivity
    from episim_jax.analysis.symbolic.closed_forms import closed_forms as closed_forms
    from episim_jax.analysis.threshold import threshold as threshold
    from episim_jax.catalog.loading import load as load
    from episim_jax.catalog.loading import save as save
    from episim_jax.control.plan import optimal_control as optimal_control
    from episim_jax.fitting.comparison import compare as compare
    from episim_jax.fitting.fit import fit as fit
    from episim_jax.fitting.uncertainty.posterior import posterior as posterior
    from episim_jax.formats.cases import read_cases as read_cases
    from episim_jax.model.model import Model as Model
    from episim_jax.reports import plot as plot
    from episim_jax.reports.report import report as report
    from episim_jax.reports.reproduce import reproduce as reproduce
    from episim_jax.solvers.simulate import simulate as simulate
    from episim_jax.solvers.trajectory import Trajectory as Trajectory
    from episim_jax.support.errors import DataError as DataError
    from episim_jax.support.errors import EpisimError as EpisimError
    from episim_jax.support.errors import EpisimWarning as EpisimWarning
    from episim_jax.support.errors import ModelError as ModelError
    from episim_jax.support.errors import SolveError as SolveError
    from episim_jax.sweeps.designs.design import design as design
    from episim_jax.sweeps.statistics.bands import bands as bands
    from episim_jax.sweeps.statistics.global_sensitivity import prcc as prcc
    from episim_jax.sweeps.statistics.global_sensitivity import sobol_indices as sobol_indices
    from episim_jax.sweeps.stores.files import open_sweep as open_sweep
    from episim_jax.sweeps.sweep import sweep as sweep
else:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "plot":
            value = import_module(f"{__name__}.reports.plot")
        else:
            value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
