"""What it takes to define a JAX primitive on every supported release, and `materialize`."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, DTypeLike

Tree = TypeVar("Tree")


def lower_as(primitive: Primitive, function: Callable, platform: str | None = None) -> None:
    """Compile a primitive as this JAX function, on one platform or on all the others.

    The function sees plain arrays. Under `shard_map` JAX would otherwise refuse each loop whose
    carry starts out the same on every device.
    """
    rule = mlir.lower_fun(function, multiple_results=primitive.multiple_results)

    def lowering(ctx: Any, *args: object, **params: object) -> Sequence:
        given, results = (
            [ShapedArray(aval.shape, aval.dtype) for aval in avals]
            for avals in (ctx.avals_in, ctx.avals_out)
        )
        return rule(ctx.replace(avals_in=given, avals_out=results), *args, **params)

    mlir.register_lowering(primitive, lowering, platform=platform)


def varying_alike(arrays: Sequence[ArrayLike]) -> list[ArrayLike]:
    """Under `shard_map`, the arrays all marked to vary over the axes that any of them does."""
    axes = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    union = frozenset().union(*axes)
    return [
        array if mine == union else jax.lax.pcast(array, tuple(sorted(union - mine)), to="varying")
        for array, mine in zip(arrays, axes, strict=True)
    ]


def result_type(operand: ShapedArray, shape: tuple[int, ...], dtype: DTypeLike) -> ShapedArray:
    """The type of a primitive's result, which varies over the same mesh axes as its operand."""
    whole = operand.sharding.update(spec=jax.sharding.PartitionSpec())
    return operand.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole)


def perturbed(arrays: Sequence[Array]) -> list[bool]:
    """Which of these arrays depend on the values that JAX is differentiating just now."""
    found = [False] * len(arrays)

    def rule(_: object, tangents: Sequence[object]) -> tuple[float, float]:
        found[:] = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        return 0.0, 0.0

    probe = jax.custom_jvp(lambda *_: 0.0)
    probe.defjvp(rule, symbolic_zeros=True)
    probe(*arrays)
    return found


@jax.custom_jvp
def without_tangent(tree: Tree) -> Tree:
    """`stop_gradient` for the innermost `jvp` alone, which must perturb some of these arrays."""
    return tree


def _without_tangent(primals: tuple[Tree], _: object) -> tuple[Tree, Tree]:
    return primals[0], zero_from_primal(primals[0], symbolic_zeros=True)


without_tangent.defjvp(_without_tangent, symbolic_zeros=True)


def materialize(tree: Tree) -> Tree:
    """The same arrays, computed once. XLA would otherwise repeat their sums in every reader."""
    return jax.tree.map(_MATERIALIZE.bind, tree)


def _divided_by_one(x: Array) -> Array:
    """Stands in for a barrier, which on a CPU before JAX 0.12 is dropped before XLA fuses.

    XLA never copies a division into its readers. It cannot tell that this divisor is 1, but LLVM
    can, and removes the division afterwards.
    """
    bits = jax.lax.bitcast_convert_type(x, f"int{8 * x.dtype.itemsize}")
    return jax.lax.div(x, ((bits | 1) & 1).astype(x.dtype))


_MATERIALIZE = Primitive("materialize")
_MATERIALIZE.def_impl(lambda x: x)
_MATERIALIZE.def_abstract_eval(lambda x: x)
ad.deflinear2(_MATERIALIZE, lambda cotangent, _: [materialize(cotangent)])
batching.defvectorized(_MATERIALIZE)
lower_as(_MATERIALIZE, jax.lax.optimization_barrier)
if jax.__version_info__ < (0, 12):
    lower_as(_MATERIALIZE, _divided_by_one, "cpu")
