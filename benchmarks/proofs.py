"""The cost of proving a solution feasible, in warm solves."""

import functools

import sipjax as sip
from sipjax import problems

from .measure import warm_seconds

CASES = {
    1: ["7.1-5", "7.1-9", "7.2-10", "7.5-12-3", "dax1", "bank-ar1-4", "bank-box-14", "exp", "abs"],
    2: ["watson8", "surface"],
    3: ["volume"],
}


def main():
    print("| problem | dimension of t | proved | solve (ms) | proof (ms) | proof / solve |")
    print("| --- | --- | --- | --- | --- | --- |")
    for dimension, names in CASES.items():
        for name in names:
            example = problems.get(name)
            solve = functools.partial(sip.solve, example.problem, example.x0)
            prove = functools.partial(sip.certify, example.problem, solve().x)
            solving, proving = warm_seconds(solve), warm_seconds(prove)
            print(
                f"| {name} | {dimension} | {prove().proved} | {1e3 * solving:.1f} "
                f"| {1e3 * proving:.1f} | {proving / solving:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
