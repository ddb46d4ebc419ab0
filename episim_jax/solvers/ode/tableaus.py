"""The coefficients of each method.

A step's stages are increments k. Stage i reads the state y + a[i] @ k at the share c[i] of the
step. The step ends at y + b @ k, and passes through y + dense(share) @ k on the way.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike
from numpy.polynomial import polynomial

if TYPE_CHECKING:
    import diffrax

Weights = Sequence[ArrayLike] | np.ndarray


class Tableau(NamedTuple):
    """An explicit method, or with a `gamma` a Rosenbrock method.

    Each row of `errors` gives an estimate that shrinks as the step to the power `order`. A
    Rosenbrock stage solves (1 / gamma - h J) k[i] = h f + coupling[i] @ k + drift[i] h² df/dt.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    errors: np.ndarray
    order: float
    dense: Callable[[ArrayLike], Weights]
    gamma: float = 0.0
    coupling: np.ndarray = np.empty(0)
    drift: np.ndarray = np.empty(0)


def _lower(rows: Sequence[Sequence[float]]) -> np.ndarray:
    """The square matrix with these rows beneath a first row of zeros."""
    return np.array([[*row, *[0.0] * (len(rows) + 1 - len(row))] for row in ([], *rows)])


def _polynomials(terms: np.ndarray) -> Callable[[ArrayLike], Weights]:
    """The weights of the stages, each with a row of coefficients for share, share², and so on."""

    def dense(share: ArrayLike) -> Weights:
        return [
            functools.reduce(lambda x, term: (x + term) * share, row[::-1], 0.0)
            if any(row)
            else 0.0
            for row in terms.tolist()
        ]

    return dense


def _explicit(
    rows: list[list[float]], error: list[float], order: int, terms: np.ndarray
) -> Tableau:
    """A method whose last stage is the slope at its result."""
    a = _lower(rows)
    shares = a.sum(axis=1).round(15)
    shares[np.abs(shares - 1) < 1e-12] = 1.0
    return Tableau(a, a[-1], shares, np.array([error]), order, _polynomials(terms))


def _hermite(b: list[float], middle: list[float] | None = None) -> np.ndarray:
    """The cubic with the value and slope of both ends, or the quartic through `middle` too."""
    unit, powers = np.eye(len(b) + 1), np.arange(1, 4 if middle is None else 5)
    conditions = [powers == 1, powers, np.ones(len(powers)), 0.5**powers][: len(powers)]
    values = [unit[0], unit[-1], [*b, 0.0], middle][: len(powers)]
    return np.linalg.solve(np.array(conditions), np.array(values)).T


@functools.cache
def _tsit5() -> Tableau:
    """Tsitouras (2011). It is the default, so a first run does not wait for Diffrax's import."""
    rows = [
        [0.161],
        [-0.008480655492356989, 0.335480655492357],
        [2.8971530571054935, -6.359448489975075, 4.3622954328695815],
        [5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525],
        [5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401,
         -0.028269050394068383],
        [0.09646076681806523, 0.01, 0.4798896504144996, 1.379008574103742, -3.290069515436081,
         2.324710524099774],
    ]  # fmt: skip
    error = [
        0.0017800110522257773, 0.0008164344596567463, -0.007880878010261994, 0.1447110071732629,
        -0.5823571654525552, 0.45808210592918686, -1 / 66,
    ]  # fmt: skip
    terms = [
        [1.0, -2.763706197274826, 2.9132554618219126, -1.0530884977290216],
        [0.0, 0.1317, -0.2234, 0.1017],
        [0.0, 3.9302962368947516, -5.941033872131505, 2.490627285651253],
        [0.0, -12.411077166933676, 30.33818863028232, -16.548102889244902],
        [0.0, 37.50931341651104, -88.1789048947664, 47.37952196281928],
        [0.0, -27.896526289197286, 65.09189467479366, -34.87065786149661],
        [0.0, 1.5, -4.0, 2.5],
    ]
    return _explicit(rows, error, 5, np.array(terms))


@functools.cache
def _rk4() -> Tableau:
    """The classical method. It has no error estimate, so it needs a step."""
    b = [1 / 6, 1 / 3, 1 / 3, 1 / 6]
    return _explicit([[1 / 2], [0, 1 / 2], [0, 0, 1], b], [0.0] * 5, 4, _hermite(b))


@functools.cache
def _rkf45() -> Tableau:
    """Fehlberg's 4(5) pair, advancing with the fifth-order result."""
    rows = [
        [1 / 4],
        [3 / 32, 9 / 32],
        [1932 / 2197, -7200 / 2197, 7296 / 2197],
        [439 / 216, -8, 3680 / 513, -845 / 4104],
        [-8 / 27, 2, -3544 / 2565, 1859 / 4104, -11 / 40],
        [16 / 135, 0, 6656 / 12825, 28561 / 56430, -9 / 50, 2 / 55],
    ]
    error = [1 / 360, 0, -128 / 4275, -2197 / 75240, 1 / 50, 2 / 55, 0]
    # These weights satisfy the eight order conditions up to order 4 at the middle of a step.
    middle = [119 / 864, 0, 1016 / 2565, -2197 / 16416, 11 / 160, 0, 1 / 32]
    return _explicit(rows, error, 5, _hermite(rows[-1], middle))


@functools.cache
def _rodas5p() -> Tableau:
    """Steinebach's (2023) stiffly accurate method of order 5, with a ninth stage of our own.

    The method's own estimate is of the end of a step, where a stiff compartment is right however
    long the step is. The ninth stage is the defect of the interpolant at the middle, so outputs
    between the ends are under error control too.
    """
    sixth = [
        -7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
        0.030198172008377946,
    ]  # fmt: skip
    rows = [
        [3.0],
        [2.849394379747939, 0.45842242204463923],
        [-6.954028509809101, 2.489845061869568, -10.358996098473584],
        [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
        sixth,
        [*sixth, 1.0],
        [*sixth, 1.0, 1.0],
    ]
    coupling = [
        [-14.155112264123755],
        [-17.97296035885952, -2.859693295451294],
        [147.12150275711716, -1.41221402718213, 71.68940251302358],
        [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
        [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
         -0.6610691825249471],
        [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
         -19.097331116725623, -28.087943162872662],
        [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
         -40.06618937091002, -54.66780262877968, -9.48861652309627],
    ]  # fmt: skip
    bulges = np.array([
        [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
         0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
        [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
         20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372],
        [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
         -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722],
    ])  # fmt: skip
    gamma, b = 0.21193756319429014, np.array([*sixth, 1.0, 1.0, 1.0])
    shares = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664]
    drift = [gamma, -2 * gamma, -0.3384627126235924, 1.8046452872882734, 2.325825639765069]
    # The interpolant is share b + share (1 - share) (bulges[0] + share bulges[1] + ...).
    terms = np.diff([0 * b, -b, *bulges, 0 * b], axis=0)[1:]
    terms = np.array([0 * b, *terms])
    middle, slope = (0.5 ** np.arange(len(x)) @ x for x in (terms, polynomial.polyder(terms)))
    return Tableau(
        a=_lower([*rows, middle.tolist()]),
        b=np.append(b, 0.0),
        c=np.array([*shares, 1.0, 1.0, 1.0, 0.5]),
        errors=np.eye(9)[7:],
        order=5,
        dense=_polynomials(np.pad(terms[1:].T, ((0, 1), (0, 0)))),
        gamma=gamma,
        coupling=_lower([*coupling, (-slope).tolist()]),
        drift=np.array([*drift, 0.0, 0.0, 0.0, 0.0]),
    )


TABLEAUS: dict[str, Callable[[], Tableau]] = {
    "tsit5": _tsit5,
    "rk4": _rk4,
    "rkf45": _rkf45,
    "rodas5p": _rodas5p,
}


def from_diffrax(method: "diffrax.AbstractERK") -> Tableau:
    """The tableau of one of Diffrax's explicit Runge-Kutta methods."""
    import diffrax

    given = method.tableau
    assert isinstance(given, diffrax.ButcherTableau)
    count = len(given.b_sol)

    def dense(share: ArrayLike) -> Weights:
        """The interpolant of unit increments is the weight of each."""
        ends = {"y0": jnp.zeros(count), "y1": jnp.asarray(given.b_sol)}
        unit = method.interpolation_cls(t0=0.0, t1=1.0, k=jnp.eye(count), **ends)
        return list(jax.vmap(unit.evaluate, out_axes=1)(jnp.atleast_1d(share)))

    order = method.error_order(diffrax.ODETerm(lambda t, y, args: y))
    a, c = _lower([row.tolist() for row in given.a_lower]), np.append(given.c1, given.c)
    return Tableau(a, given.b_sol, c, given.b_error[None], float(order or 1), dense)


def weighted(
    weights: Weights, stages: Array | Sequence[Array], start: Array | None = None
) -> Array:
    """`start + weights @ stages`, written out so that XLA makes one loop of it."""
    pairs = [(w, k) for k, w in enumerate(weights) if not (isinstance(w, float) and w == 0)]
    total = start
    for weight, k in pairs:
        term = stages[k] * (float(weight) if isinstance(weight, float) else weight)
        total = term if total is None else total + term
    return jnp.zeros_like(stages[0]) if total is None else total
