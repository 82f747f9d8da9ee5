"""`python -m sipjax`: solve named test problems and print how it went."""

import argparse
import sys
import time
from collections.abc import Sequence

import jax

from . import Barrier, Proximal, problems, solve

QUICK_SELECTION = ("7.1-5", "7.2-5", "7.3", "7.4-3-1", "7.5-6-2", "dax1", "bank-ar1-4")


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="python -m sipjax", description="Solve test problems whose optimal values are known."
    )
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help="default: one of each thesis example"
    )
    parser.add_argument("--method", default="exchange", choices=("exchange", "barrier", "proximal"))
    parser.add_argument(
        "--as-published",
        action="store_true",
        help="the barrier or proximal method without its tuning",
    )
    parser.add_argument("--list", action="store_true", help="print the names and stop")
    options = parser.parse_args(argv)
    if options.list:
        print("\n".join(problems.names()))
        return 0
    for name in options.names:
        if name not in problems.names():
            parser.error(f"no problem is called {name!r}; --list prints the names")
    method, title = options.method, f"The {options.method} method"
    if method == "exchange":
        if options.as_published:
            parser.error("--as-published needs --method barrier or --method proximal")
        print(f"{title}. For the thesis's own, add --method barrier or --method proximal.")
    else:
        method = {"barrier": Barrier, "proximal": Proximal}[method](
            as_published=options.as_published
        )
        print(f"{title} of the thesis, {'as published' if options.as_published else 'tuned'}.")

    print(f"{'problem':<17}{'status':<11}{'value':>17}{'error':>10}{'violation':>11}{'seconds':>9}")
    failures = 0
    for name in options.names or QUICK_SELECTION:
        example = problems.get(name)
        start = time.perf_counter()
        result = jax.block_until_ready(solve(example.problem, example.x0, method=method))
        assert example.value is not None
        print(
            f"{name:<17}{result.status!s:<11}{result.fun:>17.10f}"
            f"{abs(float(result.fun) - example.value):>10.1e}{result.max_violation:>11.1e}"
            f"{time.perf_counter() - start:>9.2f}",
            flush=True,
        )
        if not result.success:
            failures += 1
            print(f"  {result.message}", file=sys.stderr)
    print("Each time is that of a first call.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
