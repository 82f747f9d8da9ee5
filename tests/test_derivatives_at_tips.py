"""Derivatives where the solution lies at the tip of a cone in x, or where many kinks meet."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sipjax as sip
from sipjax._derivative.conditions import find_active_set
from sipjax._methods.exchange import solve_exchange
from sipjax._methods.solution import Pieces
from sipjax._model.flat import flatten

RNG = np.random.default_rng(0)
MATRIX, SHIFT, TARGET = RNG.normal(size=(4, 6)), 0.1 * RNG.normal(size=4), 0.3 * RNG.normal(size=6)
SLACK = sip.ForAll(sip.Interval(0, 1), lambda x, t, p: t * x[0] - 10)


def largest_eigenvalue(u):
    return jnp.linalg.eigvalsh(jnp.array([[u[0], u[1]], [u[1], -u[0]]]))[-1]


CONES = {
    "norm": (4, jnp.linalg.norm),
    "a modulus and a kink": (3, lambda u: jnp.abs(u[0] + 1j * u[1]) + jnp.abs(u[2])),
    "eigenvalue": (2, largest_eigenvalue),
}


def assert_derivatives(problem, start, exact, atol=1e-4, method="exchange", units=1):
    """`exact(p)` gives the first entries of x, and the optimum."""
    x, fun = exact(0.0)

    def solved(p):
        result = sip.solve(problem, start, args=(p,), method=method, compile=False)
        return units * result.x[: len(x)], result.fun

    found, changes = jax.jvp(solved, (0.0,), (1.0,))
    assert found[1] == pytest.approx(float(fun), abs=1e-7 if method == "exchange" else 1e-4)
    for change, expected in zip(changes, jax.jvp(exact, (0.0,), (1.0,))[1], strict=True):
        np.testing.assert_allclose(change, expected, atol=atol)


@pytest.mark.parametrize("is_in_constraint", [False, True])
@pytest.mark.parametrize("name", CONES)
def test_an_exact_penalty_moves_as_its_equalities_do(name, is_in_constraint):
    count, cone = CONES[name]

    def residual(x, p):
        return (MATRIX @ x[:6] + (1 + p) * SHIFT)[:count]

    def distance(x):
        return jnp.sum((x[:6] - TARGET) ** 2) / 2

    def exact(p):
        x = TARGET - np.linalg.pinv(MATRIX[:count]) @ residual(TARGET, p)
        return x, distance(x)

    problem = sip.Problem(lambda x, p: distance(x) + 3 * cone(residual(x, p)), [SLACK])
    if is_in_constraint:
        above = sip.ForAll(
            sip.Interval(0, 1), lambda x, t, p: cone(residual(x, p)) - (t - 0.4) ** 2 - x[6]
        )
        problem = sip.Problem(lambda x, p: distance(x) + 3 * x[6], [above])
    assert_derivatives(problem, np.zeros(6 + is_in_constraint), exact)


def test_a_repeated_eigenvalue_is_followed_along_a_curved_axis():
    """The upper two eigenvalues of diag(1, 1, 0) are tied whatever way it is turned."""

    def matrix(x, p):
        rows = [[x[0], x[1], x[2]], [x[1], x[3], x[4]], [x[2], x[4], x[5]]]
        return jnp.array(rows) + p * np.outer(*[[1.0, 2.0, -1.0]] * 2)

    target = np.array([[1.0, 0.1, 0.3], [0.1, 1.1, -0.2], [0.3, -0.2, -1.0]])

    def objective(x, p):
        return jnp.sum((matrix(x, 0.0) - target) ** 2) / 2 + jnp.linalg.eigvalsh(matrix(x, p))[-1]

    def exact(p):
        shift = matrix(np.zeros(6), p)
        values, vectors = jnp.linalg.eigh(target + shift)
        top = (values[1] + values[2] - 1) / 2
        best = (vectors * jnp.array([values[0], top, top])) @ vectors.T - shift
        return best[[0, 0, 0, 1, 1, 2], [0, 1, 2, 1, 2, 2]], jnp.sum((best - target) ** 2) / 2 + top

    assert_derivatives(sip.Problem(objective, [SLACK]), np.zeros(6), exact, atol=1e-3)


@pytest.mark.parametrize(
    ("method", "units"), [("exchange", 1), ("exchange", [1e3, 1e-2, 1e-4, 1e4]), ("barrier", 1)]
)
def test_a_group_lasso_keeps_a_small_group_at_its_tip(method, units):
    def objective(x, p):
        x = x * np.array(units)
        return jnp.sum((x - centers(p).ravel()) ** 2) / 2 + jnp.sum(lengths(x.reshape(2, 2) - p))

    def centers(p):
        return np.array([[2.0, -1.0], [0.2, 0.1]]) + p * MATRIX[:2, :2]

    def lengths(groups):
        return jnp.linalg.norm(groups, axis=1, keepdims=True)

    def exact(p):
        large = centers(p)[:1] - p
        x = p + jnp.append(large * (1 - 1 / lengths(large)), np.zeros(2))
        return x, jnp.sum((x - centers(p).ravel()) ** 2) / 2 + lengths(large).sum() - 1

    problem = sip.Problem(objective, [SLACK])
    assert_derivatives(problem, np.zeros(4), exact, 1e-3, method, np.array(units))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_a_start_may_be_the_tip_itself(start):
    slope, way = TARGET[:3], MATRIX[0, :3]
    problem = sip.Problem(lambda x, p: slope @ x + jnp.linalg.norm(x - p * way), [SLACK])
    assert_derivatives(problem, np.full(3, start), lambda p: (p * way, p * slope @ way), 1e-8)


@pytest.mark.parametrize(
    ("index_set", "direction"),
    [
        (sip.Ball(np.zeros(2), 1), lambda t: t),
        (sip.Interval(0, 7), lambda t: jnp.array([jnp.cos(t), jnp.sin(t)])),
    ],
    ids=["ball", "circle"],
)
def test_a_cone_may_be_the_maximum_over_t(index_set, direction):
    way = np.array([2.0, 3.0])

    def cost(x, p):
        return jnp.sum((x[:2] - 0.1 - p) ** 2)

    above = sip.ForAll(index_set, lambda x, t, p: direction(t) @ (x[:2] - p * way) - x[2])
    problem = sip.Problem(lambda x, p: cost(x, p) + x[2], [above])
    assert_derivatives(problem, np.zeros(3), lambda p: (p * way, cost(p * way, p)), 1e-7)


def test_a_tiny_complex_error_is_no_tip():
    """Its modulus is less than the distance of the samples, and yet smooth at the solution."""

    def error(x, t, p):
        z = jnp.exp(1j * t)
        return jnp.abs((1 + p) * jnp.exp(z) - jnp.polyval(x[:-1], z)) - x[-1]

    problem = sip.Problem(lambda x, p: x[-1], [sip.ForAll(sip.Interval(0, 1.5), error)])

    def solved(p):
        return sip.solve(problem, np.zeros(10), args=(p,), tol=1e-12, compile=False).x

    x, change = jax.jvp(solved, (0.0,), (1.0,))
    assert x[-1] < 1e-6
    np.testing.assert_allclose(change, x, rtol=1e-3)  # The fit is proportional to its target.


@pytest.mark.parametrize("seed", [3, 7, 10, 13, 19])
def test_the_optimum_of_a_sum_too_long_to_lift_follows_the_pieces_that_bind(seed):
    """Its last cuts are made about as near each kink as the solution is."""
    rng = np.random.default_rng(seed)
    matrix, (data, change) = rng.normal(size=(90, 6)), rng.normal(size=(2, 90))
    problem = sip.Problem(lambda x, p: jnp.abs(matrix @ x - data - p * change).sum() + x @ x, [])
    x, errors = cp.Variable(6), cp.Variable(90)
    defined = matrix @ x - data - change == errors
    cp.Problem(cp.Minimize(cp.norm1(errors) + cp.sum_squares(x)), [defined]).solve(cp.CLARABEL)
    found = jax.grad(lambda p: sip.solve(problem, np.zeros(6), args=(p,), compile=False).fun)(1.0)
    assert float(found) == pytest.approx(-defined.dual_value @ change, rel=2e-5)


def test_a_far_cut_with_a_trace_of_weight_is_no_kink():
    rng = np.random.default_rng(13)
    matrix, (data, change) = rng.normal(size=(20, 8)), rng.normal(size=(2, 20))

    def objective(x, p):
        u = jnp.abs(matrix @ x - data - p * change)
        return jnp.where(u < 1, u * u / 2, u - 0.5).sum() + 2 * jnp.abs(x - p * change[:8]).sum()

    def solved(p):
        return sip.solve(sip.Problem(objective, []), np.zeros(8), args=(p,), compile=False).x

    x, found = jax.jvp(solved, (1.0,), (1.0,))
    inner = np.abs(matrix @ x - data - change) < 1  # No kink binds, so these rows are a plain fit.
    np.testing.assert_allclose(found, np.linalg.lstsq(matrix[inner], change[inner])[0], atol=1e-6)


def test_multipliers_stay_as_they_are_if_no_change_balances_their_pieces():
    problem = sip.Problem(lambda x: 2 * jnp.abs(x[0]) + jnp.sum((x - 0.5) ** 2), [])
    flat, x0 = flatten(problem, np.ones(2), ())[:2]
    solution = solve_exchange(flat, x0, jnp.array(1e-8), None, sip.Exchange(), 50, True)[1]
    ((touches, origins),) = solution.pieces
    one_side = jnp.where(origins[:, 0] > 0, touches.multipliers, 0.0)
    pieces = Pieces(touches._replace(multipliers=one_side / one_side.sum()), origins)
    unknowns = jax.jit(find_active_set)(flat, solution._replace(pieces=(pieces,)))[1]
    assert float(unknowns.multipliers.sum()) == pytest.approx(1)
