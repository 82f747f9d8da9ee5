"""Ways to state a problem with more variables, each in a random unit. The optimum stays the same.

Each takes a problem whose x is a vector, and the units of its entries. It returns a problem in
which x comes first, and the number of variables that follow.
"""

import jax.numpy as jnp
import numpy as np

import sipjax as sip


def _extended(problem, size, objective, constraints, floors):
    def on_x(constraint):
        if isinstance(constraint, sip.ForAll):
            return sip.ForAll(constraint.index_set, lambda y, t: constraint.g(y[:size], t))
        return sip.Equality(lambda y: constraint.h(y[:size]))

    lower = np.full(size, -np.inf) if problem.bounds[0] is None else problem.bounds[0]
    constraints = [*map(on_x, problem.constraints), *constraints]
    return sip.Problem(objective, constraints, bounds=(np.append(lower, floors), None)), len(floors)


def epigraph(problem, units, rng):
    n = len(units)
    above = sip.Inequality(lambda y: problem.objective(y[:n]) - y[n])
    return _extended(problem, n, lambda y: y[n], [above], [-np.inf])


def ladder(problem, units, rng):
    """One variable lies above the objective, and a second above the first."""
    n, (a, b) = len(units), 10 ** rng.uniform(-4, 4, 2)
    rungs = [
        sip.Inequality(lambda y: problem.objective(y[:n]) - a * y[n]),
        sip.Inequality(lambda y: a * y[n] - b * y[n + 1]),
    ]
    return _extended(problem, n, lambda y: b * y[n + 1], rungs, [-np.inf] * 2)


def slacks(problem, units, rng):
    """Two variables share the objective, and the second costs more."""
    n, (a, b) = len(units), 10 ** rng.uniform(-4, 4, 2)
    above = sip.Inequality(lambda y: problem.objective(y[:n]) - a * y[n] - b * y[n + 1])
    return _extended(problem, n, lambda y: a * y[n] + 2 * b * y[n + 1], [above], [-np.inf, 0])


def chain(problem, units, rng):
    """The objective reads x[0] from the last of six copies, each equal to the one before."""
    n, own = len(units), units[0] * 10 ** rng.uniform(-4, 4, 6)
    links = sip.Equality(lambda y: jnp.diff(jnp.append(y[0] / units[0], y[n:] / own)))

    def objective(y):
        return problem.objective(y[:n].at[0].set(y[-1] / own[-1] * units[0]))

    return _extended(problem, n, objective, [links], [-np.inf] * 6)


def basis(problem, units, rng):
    """The objective reads all of x from its coordinates in another basis."""
    n = len(units)
    matrix = np.linalg.qr(rng.normal(size=(n, n)))[0] * 10 ** rng.uniform(-6, 6, n)
    links = sip.Equality(lambda y: y[:n] / units - matrix @ y[n:])
    return _extended(
        problem, n, lambda y: problem.objective(units * (matrix @ y[n:])), [links], [-np.inf] * n
    )


FORMS = {form.__name__: form for form in (epigraph, ladder, slacks, chain, basis)}
