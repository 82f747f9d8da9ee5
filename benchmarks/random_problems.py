"""Solve many random problems with planted optima, and check every success independently."""

import argparse
import collections

import numpy as np

import sipjax as sip
from tests.planted import Template
from tests.restated import FORMS

TEMPLATES = [
    Template("interval", 2, "none", "none", False),
    Template("interval", 6, "none", "none", True),
    Template("interval", 20, "none", "none", False),
    Template("interval", 5, "none", "square", False),
    Template("interval", 5, "square", "none", True),
    Template("interval", 12, "exp", "exp", False),
    Template("interval", 6, "abs", "max", False),
    Template("interval", 5, "norm", "abs", True),
    Template("interval", 4, "max", "norm", False),
    Template("box", 6, "none", "none", False),
    Template("box", 5, "square", "abs", True),
    Template("ball", 4, "none", "exp", False),
    Template("simplex", 4, "square", "none", False),
    Template("cube", 5, "none", "square", True),
    Template("interval", 6, "none", "none", False, "rows"),
    Template("interval", 5, "square", "square", True, "rows"),
    Template("interval", 4, "tie", "none", False),
    Template("interval", 5, "none", "tie", True),
    Template("interval", 5, "none", "none", True, "pinned"),
    Template("interval", 4, "square", "square", True, "pinned"),
    Template("interval", 5, "none", "none", True, "steep"),
]


def count_infeasible(options):
    """Each problem asks for 1, 0.1, 0.01 or 0.001 of the objective's unit below its optimum."""
    tally = collections.Counter()
    for position in options.templates:
        template, rng = TEMPLATES[position], np.random.default_rng([options.seed, position])
        own = collections.Counter()
        for number in range(options.each):
            data = template.draw(rng, options.units)
            problem = template.infeasible(data, 0.1 ** (number % 4))
            own[str(sip.solve(problem, data["x0"], compile=options.compile).status)] += 1
        print(position, *vars(template).values(), dict(own), flush=True)
        tally += own
    print(dict(tally))
    raise SystemExit(bool(tally["SOLVED"]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--each", type=int, default=150, help="problems for each template")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--units", type=int, default=6, help="scales run from 1e-N to 1eN")
    parser.add_argument("--templates", type=int, nargs="*", default=range(len(TEMPLATES)))
    parser.add_argument("--infeasible", action="store_true", help="ask for less than the optimum")
    parser.add_argument("--form", choices=FORMS, help="state each with more variables")
    parser.add_argument("--compile", action="store_true", help="compile each template first")
    options = parser.parse_args()
    if options.infeasible:
        return count_infeasible(options)
    tally = collections.Counter()
    for position in options.templates:
        template, form = TEMPLATES[position], FORMS.get(options.form)
        draws, results = template.solve_many(
            [options.seed, position], options.each, options.units, form, compile=options.compile
        )
        notes = []
        for number, (data, result) in enumerate(zip(draws, results, strict=True)):
            outcome = str(result.status)
            if result.success and (
                fault := template.fault(data, np.asarray(result.x), float(result.fun), 1e-8)
            ):
                outcome = f"FALSE SUCCESS ({fault})"
            if fault := template.bound_fault(data, float(result.lower_bound)):
                outcome = f"FALSE BOUND ({fault}, {result.status})"
            tally[outcome.partition(" (")[0]] += 1
            if outcome != "SOLVED":
                notes.append(f"#{number} {outcome}")
        steps = [int(result.stats.steps) for result in results]
        print(position, *vars(template).values(), f"median {np.median(steps):.0f} steps,", end=" ")
        print(f"most {max(steps)}", *notes, sep="; ", flush=True)
    print(dict(tally), f"solved {tally['SOLVED'] / tally.total():.2%} of {tally.total()}")
    raise SystemExit(bool(tally["FALSE SUCCESS"] + tally["FALSE BOUND"]))


if __name__ == "__main__":
    main()
