"""A stand-in for `jax.jit`, for tests of what JAX traces. It spares them 20 s of XLA's time."""

import functools

import jax

from sipjax._run import evaluate


def traced(function):
    """Staged out as by `jit`, with the jaxpr then run on NumPy."""
    return functools.partial(evaluate, jax.jit(function))
