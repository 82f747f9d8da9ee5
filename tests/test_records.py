"""Problems, sets and results are immutable pytrees, which Equinox's tools accept."""

import copy
import dataclasses
import pickle

import equinox as eqx
import jax
import numpy as np
import pytest

import sipjax as sip


def hump(x, t):
    return t * (1 - t) - x


def itself(x):
    return x


PROBLEM = sip.Problem(itself, [sip.ForAll(sip.Interval(0, 1), hump, name="hump")], bounds=(0, 2))


@pytest.mark.parametrize("name", ["lo", "other"])
def test_no_attribute_can_be_set_or_deleted(name):
    interval = sip.Interval(0, 1)
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(interval, name, 3.0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        delattr(interval, name)
    assert interval.lo == 0


def test_equality_is_by_value():
    assert sip.Box([0, 0], [1, 2]) == sip.Box(0, [1, 2])
    assert sip.Box([0, 0], [1, 2]) != sip.Box(0, [1, 3])
    assert sip.Interval(0, 1) != (0, 1)
    assert len({sip.Simplex(3), sip.Simplex(3), sip.Simplex(2)}) == 2


def test_copies_are_equal():
    assert copy.deepcopy(PROBLEM) == PROBLEM
    assert pickle.loads(pickle.dumps(PROBLEM)) == PROBLEM


def test_the_leaves_have_the_names_of_the_attributes():
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(PROBLEM)]
    limits = [".constraints[0].index_set.lo", ".constraints[0].index_set.hi"]
    assert paths == [*limits, ".bounds[0]", ".bounds[1]"]


def test_a_tree_is_rebuilt_without_the_checks():
    assert jax.tree.map(lambda _: "leaf", PROBLEM).constraints[0].index_set.hi == "leaf"


def test_a_limit_can_be_replaced():
    shorter = eqx.tree_at(lambda p: p.constraints[0].index_set.hi, PROBLEM, np.array(0.25))
    assert sip.solve(shorter, 0.0).fun == pytest.approx(3 / 16)
    assert sip.solve(dataclasses.replace(PROBLEM, bounds=(1, 2)), 0.0).fun == pytest.approx(1)


def test_printing_shows_the_public_fields():
    assert repr(sip.Interval(0, 1)) == "Interval(lo=f64[](numpy), hi=f64[](numpy))"
    assert "name='hump'" in repr(PROBLEM)


def test_a_subclass_keeps_the_constructor_and_may_add_fields():
    class Named(sip.Problem):
        title: str = eqx.field(static=True, default="untitled")

    named = jax.tree.map(itself, Named(itself, PROBLEM.constraints[0]))
    assert (named.title, jax.tree.leaves(named)) == ("untitled", [0, 1])
    assert sip.solve(named, 0.0).fun == pytest.approx(0.25)
