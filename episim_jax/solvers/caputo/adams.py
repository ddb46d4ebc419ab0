"""The fractional Adams predictor-corrector (Diethelm, Ford and Freed, 2002), on a graded mesh.

The predictor uses the rectangle rule for the new step only, and shares the corrector's trapezoid
rule for the past. That halves the memory and lifts the order from 1 + a to min(2, 1 + 2a).
"""

import jax.numpy as jnp
from jaxtyping import Array

from episim_jax.solvers.caputo.history import Memory, first_modes
from episim_jax.solvers.caputo.mesh import Mesh
from episim_jax.solvers.caputo.stability import first_probe, probed
from episim_jax.solvers.caputo.system import CaputoSystem, MeshStep, Scheme

GRADING = 2
_NODES = (0.0, 1.0)


def predictor_corrector(system: CaputoSystem, length: Array) -> Scheme:
    """Predict, evaluate, correct, evaluate. Stable while rate * length^a is below Γ(2 + a)."""
    y0, mesh = system.y0, Mesh(system, length, GRADING)
    # Two switches may lie very close, and the memory must reach down to the step between them.
    count = 80 if system.next_jump is None else 112
    memory = Memory(system.orders, _NODES, mesh.shortest, mesh.span, count)
    weights = memory.within(1.0)

    def advance(last: MeshStep) -> MeshStep:
        modes, probe, position, old = last.carried
        t, y = last.next_t, last.points[-1]
        next_t, position = mesh.after(t, position)
        if system.next_jump is not None:
            old = system.derivative(mesh.inside(t, next_t, 0.0), y)

        def slope(y: Array) -> Array:
            return system.derivative(mesh.inside(t, next_t, 1.0), y)

        early, late = weights * ((next_t - t) ** system.orders)[None]
        known = memory.recall(modes, next_t - t) + early * old
        predicted = known + late * old
        corrected = known + late * slope(predicted)
        new, probe, strain = probed(slope, corrected, probe, late)
        modes = memory.absorb(modes, next_t - t, (old, new))
        return MeshStep(t, next_t, jnp.stack([y, corrected]), strain, (modes, probe, position, new))

    first = system.derivative(system.start, y0)
    carried = first_modes(y0, count), first_probe(y0), mesh.restart(system.start), first
    return Scheme(_NODES, carried, advance)
