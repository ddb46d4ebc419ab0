"""Differentiable compartmental epidemic models on JAX.

The names in `_HOMES` are public, and nothing else is. Each is imported when first used.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

import jax

from episim_jax.solvers.xla import compile_loops_whole as _compile_loops_whole

_compile_loops_whole()
if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

_HOMES = {
    "Model": "model.model",
    "EpisimError": "model.errors",
    "ModelError": "model.errors",
    "DataError": "model.errors",
    "SolveError": "model.errors",
    "EpisimWarning": "model.errors",
    "load": "catalog.loading",
    "save": "catalog.loading",
    "read_cases": "formats.cases",
    "simulate": "solvers.simulate",
    "observe": "solvers.observe",
    "Trajectory": "solvers.trajectory",
    "r0": "analysis.reproduction",
    "next_generation": "analysis.reproduction",
    "effective_r": "analysis.reproduction",
    "disease_free_state": "analysis.disease_free",
    "threshold": "analysis.threshold",
    "sensitivity": "analysis.sensitivity",
    "closed_forms": "analysis.closed_forms",
    "equilibria": "analysis.equilibria",
    "endemic_state": "analysis.equilibria",
    "stability": "analysis.stability",
    "bifurcation": "analysis.bifurcation",
    "positivity": "analysis.invariance",
    "population_bound": "analysis.invariance",
    "lyapunov": "analysis.lyapunov",
    "sweep": "sweeps.sweep",
    "design": "sweeps.designs",
    "open_sweep": "sweeps.stores",
    "bands": "sweeps.bands",
    "prcc": "sweeps.global_sensitivity",
    "sobol_indices": "sweeps.global_sensitivity",
    "fit": "fitting.fit",
    "compare": "fitting.comparison",
    "posterior": "fitting.posterior",
    "optimal_control": "fitting.control",
    "report": "reports.report",
    "reproduce": "reports.reproduce",
    "plot": "reports",
}

__all__ = list(_HOMES)

if not TYPE_CHECKING:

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
