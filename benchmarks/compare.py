"""One problem, solved by sipjax and by rivals, and judged by one dense check."""

import functools

import jax
import numpy as np

import sipjax as sip
from tests.dense import dense_violation

from .measure import header, ms, row, timed, warm_seconds, warm_together
from .rivals import fastest

COLUMNS = "problem", "solver", "warm (ms)", "ratio", "first call (ms)", "error", "violation"


class Contest:
    def __init__(self, example):
        self.example = example
        solve = functools.partial(sip.solve, example.problem, np.zeros_like(example.x0))
        first, result = timed(solve)
        assert result.success, result.message
        self.optimum = example.value or float(solve(tol=1e-12).lower_bound)
        jitted = functools.partial(
            jax.jit(functools.partial(sip.solve, example.problem)), jax.device_put(solve.args[1])
        )
        compiling, compiled = timed(jitted)
        self.jitted = jitted
        self._print("sipjax, jitted", *[warm_seconds(jitted)] * 2, compiling, compiled.x)
        plain = warm_together(functools.partial(solve, compile=False), jitted)
        self._print("sipjax, not compiled", *plain, first, result.x)

    @staticmethod
    def begin():
        jax.block_until_ready(jax.numpy.zeros(1))  # Starting the backend is not a problem's cost.
        header(*COLUMNS)

    def error(self, x):
        return abs(self.example.problem.objective(x) - self.optimum) / max(1, abs(self.optimum))

    def is_accurate(self, x):
        return self.error(x) <= 1e-8 and dense_violation(self.example.problem, x) <= 1e-8

    def against_loop(self, name, loop, model, start_choices):
        """The loop's best time over jitted sipjax's; None if the loop is inaccurate."""
        clock = functools.partial(warm_seconds, budget=0.05)
        run = fastest(loop, model, start_choices, self.is_accurate, clock)
        if run is None:
            row(self.example.name, name, "no setting reached 1e-8", *[""] * 4)
            return None
        return self.against(name, run)

    def against(self, name, run):
        first, x = timed(run)
        seconds, ours = warm_together(run, self.jitted)
        self._print(name, seconds, ours, first, x)
        return seconds / ours

    def _print(self, name, seconds, ours, first, x):
        x = np.asarray(x)
        violation = dense_violation(self.example.problem, x)
        figures = ms(seconds), f"{seconds / ours:.1f}", ms(first), f"{self.error(x):.0e}"
        row(self.example.name, name, *figures, f"{violation:.0e}")


def summarize(name, ratios):
    ratios = [ratio for ratio in ratios if ratio is not None]
    mean = np.exp(np.mean(np.log(ratios)))
    print(f"\nAgainst {name}: geometric mean {mean:.1f} times faster, least {min(ratios):.1f}.")
