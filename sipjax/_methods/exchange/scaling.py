"""Units for the variables, whatever they came in, and coordinates in which a QP is well posed."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._model.flat import Flat
from ..._model.lifting import has_lifted_norms, steepest_slopes
from ..._oracle.evaluation import hessian
from ..._oracle.search import sample_counts
from ..._qp.interface import HUGE
from ..._run import staged, xp
from .balance import Forces, relative_units
from .cuts import CANCELLATION, Cuts
from .plan import Part, Plan

_FARTHEST_TANGENT = 1e8
"""In sizes of x. On the flat side of an exponential, tangents overstate the room without limit."""

_MOST_TERMS = 10.0
"""One unit changes an equality by at most this many times its terms, or as much as its least."""

_MOST_STIFFNESS = 1e4
"""Over one unit, curvature changes a function by at most this many times what its slope does."""

_RANK_TOLERANCE = 1e-13
"""An equality that differs less than this from a combination of the others repeats them."""

_WELL_POSED = 1e-2
"""If no pivot is less than this share of the largest, new coordinates would gain nothing."""

_MOST_GROWTH = 1e8
"""Of the trace of a Gram matrix's inverse. Past this, half of the digits are gone at the start."""


class Scaling(NamedTuple):
    """A step is `units * z`, and a z of length one is a large step.

    `tangent` projects z onto the steps that keep the equalities and the fixed variables, and
    `-restore @ residual` is the shortest z that meets the equalities. Both may be None.
    `spacings` are the units of t: for each function, about the distance between the start's points.
    """

    units: Array
    spacings: Array
    tangent: Array | None = None
    restore: Array | None = None

    def slopes(self, slopes: Array) -> Array:
        """As functions of z."""
        scaled = slopes * self.units
        if self.tangent is None:
            return scaled
        # A slope that the equalities cancel leaves rounding, which must not pass for a direction.
        along = scaled @ self.tangent
        size = xp.max(xp.abs(scaled), axis=-1, keepdims=True)
        is_left = xp.max(xp.abs(along), axis=-1, keepdims=True) > CANCELLATION * size
        return xp.where(is_left, along, 0.0)

    @property
    def normal(self) -> Array:
        """The projection onto the other steps.

        A diagonal entry is its row's squared length. As 1 less the tangent's, a small one would be
        lost in rounding, and the matrix would be indefinite.
        """
        assert self.tangent is not None
        rest = np.eye(len(self.units)) - self.tangent
        return xp.plus_diagonal(rest, xp.vecdot(rest, rest) - xp.diag(rest))

    def along(self, z: Array) -> Array:
        return z if self.tangent is None else self.tangent @ z

    def is_within(self, spacings: float, cuts: Cuts, squares: Array) -> Array:
        """Whether these squared distances in t from each cut are at most so many `spacings`."""
        return squares <= (spacings * self.spacings[cuts.tag.astype(np.int32)]) ** 2

    def restoration(self, flat: Flat, x: Array) -> Array:
        """The step onto the equalities."""
        if self.restore is None:
            return xp.zeros(x.size)
        return -self.units * (self.restore @ flat.residual(x))


@staged
def equality_rows(flat: Flat) -> Array:
    return jax.jacfwd(flat.residual)(xp.zeros(flat.size))


@staged
def gradient(flat: Flat, x: Array) -> Array:
    return jax.grad(flat.fun)(x)


def make_scaling(
    plan: Plan, x: Array, scale: Array, slope: Array, cuts: Cuts, forces: Forces, most: Array
) -> Scaling:
    """`slope` is the objective's.

    A unit is long enough to change it by `scale`, though for that alone no longer than `most`.
    """
    flat = plan.flat
    fixed = flat.lower == flat.upper
    equalities = xp.where(fixed, 0.0, equality_rows(flat)) if flat.equalities else x[:0, None] * x
    blocks = [cuts.slope, xp.where(xp.abs(slope) < HUGE, slope, 0.0)[None], equalities]
    rows = xp.concatenate(blocks + ([steepest_slopes(flat)] if has_lifted_norms(flat) else []))
    squares = (xp.where(fixed, 0.0, rows) if flat.outline.may_fix_variables else rows) ** 2
    relative, is_defined, least = relative_units(plan, x, squares, cuts, forces)
    is_seen = relative > 0

    # It also covers x, the typical distance to a cut, and the distance to any that is violated.
    values = cuts.at(x, xp.where(is_seen, relative, 1.0))
    distances = values / xp.sqrt(squares[: len(cuts)] @ relative**2)
    counts = (values != 0) & (xp.abs(distances) < HUGE) & ~plan.is_objective(cuts.tag)
    if plan.may_define_variables and plan.has_curved_constraints:
        # The others may be all but flat in an epigraph's rows, so those are the last guide.
        plain = counts & ~xp.any(is_defined & (squares[: len(cuts)] > 0), axis=1)
        counts, least = xp.select(xp.any(plain), (plain, least), (counts, xp.zeros(x.size)))
    typical = xp.exp(xp.sum(xp.where(counts, xp.log(xp.abs(distances)), 0.0)) / xp.sum(counts))
    if plan.is_curved:
        sizes = xp.where(is_seen, (1 + xp.abs(x)) / relative, 0.0)
        typical = xp.minimum(typical, _FARTHEST_TANGENT * xp.max(sizes))
    length = xp.max(xp.where(counts, distances, 0.0))
    length = xp.maximum(length, xp.max(xp.where(is_seen, xp.abs(x) / relative, 0.0)))
    # A minimax problem has the size of what it approximates. Rows far beyond that are no guide.
    length = xp.where(plan.is_minimax & (length > 0), length, xp.fmax(typical, length))
    if flat.equalities:
        away = xp.abs(flat.residual(x)) / xp.sqrt(equalities**2 @ relative**2)
        length = xp.maximum(length, xp.max(xp.where(away < HUGE, away, 0.0)))
    if plan.constraints:
        # If none has a slope, as at the tip of a norm, a small objective must not set the length.
        is_blind = xp.all((cuts.slope == 0) | plan.is_objective(cuts.tag)[:, None])
        scale = xp.where(is_blind, np.inf, scale)
    change = scale / xp.linalg.norm(rows[len(cuts)] * relative)
    # A mean, since a slope of rounding size gives its variable a relative unit far beyond the rest.
    allowed = xp.exp(xp.sum(xp.where(is_seen, xp.log(most / relative), 0.0)) / xp.sum(is_seen))
    units = xp.maximum(length * relative, xp.minimum(xp.minimum(change, allowed) * relative, most))
    units = xp.where(is_seen & (length < np.inf), xp.maximum(units, least), 1 + xp.abs(x))
    units = _within_curvature(plan, x, cuts, xp.fmin(units, forces.longest))
    if not flat.has_equalities:
        return Scaling(units, _spacings(plan))

    tangent, restore = xp.diag(xp.where(fixed, 0.0, 1.0)), xp.zeros((x.size, 0))
    if flat.equalities:
        units = _within_equalities(xp.abs(equalities), flat.residual(x), x, units)
        lengths = xp.linalg.norm(equalities * units, axis=1, keepdims=True)
        inverses = xp.where(lengths > 0, 1 / lengths, 0.0)
        scaled = equalities * units * inverses
        left, singular, right = xp.svd(scaled)
        # The factorization errs by EPS in each entry, which may be all there is of a faint column.
        is_faint = xp.linalg.norm(scaled, axis=0) < singular[:, None]
        right = xp.where(is_faint, left.T @ scaled / singular[:, None], right)
        right = xp.where((singular > _RANK_TOLERANCE)[:, None] & ~fixed, right, 0.0)
        restore = (right.T / xp.maximum(singular, _RANK_TOLERANCE)) @ (left * inverses).T
        tangent = tangent - right.T @ right
    return Scaling(units, _spacings(plan), tangent, restore)


def _within_equalities(sizes: Array, residual: Array, x: Array, units: Array) -> Array:
    """A variable that the constraints hardly see has a huge unit, and would hide the others.

    `sizes` are those of the equalities' entries. A row with no terms yet says nothing of a unit,
    and its least entry may be rounding error. So no unit falls below that of an unseen variable.
    """
    terms = xp.abs(residual) + sizes @ xp.abs(x)
    least = xp.min(xp.where(sizes > 0, sizes * units, np.inf), axis=1)
    most = xp.where(terms > 0, _MOST_TERMS * xp.maximum(terms, least), np.inf)
    return xp.minimum(units, xp.maximum(xp.min(most[:, None] / sizes, axis=0), 1 + xp.abs(x)))


def _within_curvature(plan: Plan, x: Array, cuts: Cuts, units: Array) -> Array:
    """A variable that only curved functions without t see has no slope at their optimum.

    A warm start would give it a huge unit. So it may curve them only so much more than others do.
    """
    parts = [part for part in plan.parts if part.is_curved and not part.varies_over_t]
    if not parts:
        return units
    is_own = xp.any(xp.stack([cuts.peaks(part).values == 0 for part in parts]), axis=0)
    is_alone = xp.all((cuts.slope == 0) | is_own[:, None], axis=0)

    def shortened() -> Array:
        stiffness = xp.zeros(x.size)
        for part in parts:
            own = cuts[part.slots]
            change = xp.abs(own.value) * ~plan.is_objective(own.tag) + xp.abs(own.slope) @ units
            weights = xp.where(change > 0, 1 / change, 0.0)
            stiffness += xp.diag(hessian(part.family, x, own.peaks(part), weights)) * units**2
        most = _MOST_STIFFNESS * xp.max(xp.where(is_alone, 0.0, stiffness), initial=1.0)
        is_stiff = is_alone & (stiffness > most) & (stiffness < np.inf)
        return units * xp.where(is_stiff, xp.sqrt(most / stiffness), 1.0)

    return xp.update_if(xp.any(is_alone), shortened, units)


def _spacings(plan: Plan) -> Array:
    """They are 0 on a finite set."""

    def of_part(part: Part) -> Array:
        members, dimension = xp.arange(len(part.family.owners), dtype=np.int32), part.grid.dimension
        if not dimension:
            return xp.zeros(part.functions)
        regions = part.family.sets(members)
        corners = (np.full((len(members), dimension), u) for u in (0.0, 1.0))
        first, last = (regions._place(regions._from_cube(corner)) for corner in corners)
        cells = sample_counts(part.family, part.start_points) ** (1 / dimension)
        spacings = xp.linalg.norm((last - first).reshape(len(members), -1), axis=1) / cells
        return xp.repeat(spacings, part.family.program.size)

    return xp.concatenate([of_part(part) for part in plan.parts])


def gram_factor(rows: Array, weights: Array, hessian: Array) -> Array:
    """L such that z -> L.T @ z makes the weighted rows, with the Hessian, about orthonormal."""
    gram, size = xp.products(rows).gram(weights), len(hessian)
    gram = gram + hessian * ((xp.trace(gram) + 1) / xp.maximum(xp.trace(hessian), 1.0))
    # A direction that only rounding error tells from zero is stretched no further.
    floor = CANCELLATION * (xp.diag(gram) + xp.min(xp.where(xp.diag(gram) > 0, xp.diag(gram), 1.0)))
    return xp.cholesky(xp.plus_diagonal(gram, floor * size))


def is_well_posed(factor: Array) -> Array:
    """Pivots can hide a weak direction, as of waves on bands with a gap. A solve shows it."""
    lengths = xp.linalg.norm(factor, axis=1)
    probe = xp.solve_lower(factor, lengths * np.random.default_rng(0).normal(size=len(factor)))
    return (xp.min(xp.diag(factor) / lengths) > _WELL_POSED) & (probe @ probe < _MOST_GROWTH)
