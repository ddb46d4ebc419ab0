"""What a model holds, apart from the methods that users call."""

import equinox as eqx
from jaxtyping import Array

from episim_jax.model.functions import PythonRate
from episim_jax.model.structure import Structure


class ModelParts(eqx.Module):
    """The numbers as array leaves, and everything else static."""

    parameters: dict[str, Array]
    initial: dict[str, Array]
    functions: dict[str, PythonRate]
    structure: Structure = eqx.field(static=True)
