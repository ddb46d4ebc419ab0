"""The spectral radius of a nonnegative matrix, with derivatives of every order."""

from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

Matrix = Float[Array, "n n"]

# The identity, but with a derivative that is NaN where its second argument holds.
_without_slope = jax.custom_jvp(lambda value, where: value)
_without_slope.defjvps(lambda slope, _, __, where: slope * jnp.where(where, jnp.nan, 1.0), None)


def perron_root(matrix: Matrix) -> tuple[Array, Array]:
    """The spectral radius, and whether a second eigenvalue ties with it. Then its slope is NaN."""
    if len(matrix) == 1:
        return matrix[0, 0], jnp.array(False)
    if len(matrix) == 2:
        (a, b), (c, d) = matrix
        square = ((a - d) / 2) ** 2 + jnp.where(b * c < 0, 0.0, b * c)
        tied = square <= (_closeness(matrix) * (a + d) / 4) ** 2
        return _without_slope((a + d) / 2 + jnp.sqrt(square), tied), tied
    root, gap = _root_and_gap(matrix)
    tied = gap <= _closeness(matrix) * root
    return _without_slope(root, tied), tied


def perron_vectors(matrix: Matrix, root: Array, xp: ModuleType = jnp) -> tuple[Array, Array]:
    """The left and right eigenvectors of a simple spectral radius, each summing to 1."""
    ones = xp.ones(len(matrix)) / len(matrix)
    bordered = xp.eye(len(matrix)) - matrix / root + ones[None]
    return xp.linalg.solve(bordered.T, ones), xp.linalg.solve(bordered, ones)


def _closeness(matrix: Matrix) -> float:
    # Rounding splits a double eigenvalue by up to the square root of its own size.
    return 4 * float(jnp.finfo(matrix.dtype).eps) ** 0.5


@jax.custom_jvp
def _root_and_gap(matrix: Matrix) -> tuple[Array, Array]:
    # The largest real part, since a host-vector cycle has other eigenvalues of the same modulus.
    finite = jnp.isfinite(matrix).all()
    values = jnp.linalg.eigvals(jnp.where(finite, matrix, 0.0))
    root = values.real.max()
    return jnp.where(finite, root, jnp.nan), jnp.sort(abs(values - root))[1]


@_root_and_gap.defjvp
def _root_slope(primals: tuple[Matrix], tangents: tuple[Matrix]) -> PyTree:
    # JAX's own rule needs every eigenvector, and a nilpotent block lacks some.
    root, gap = _root_and_gap(*primals)
    left, right = perron_vectors(*primals, root)
    return (root, gap), (left @ tangents[0] @ right / (left @ right), jnp.zeros_like(gap))
