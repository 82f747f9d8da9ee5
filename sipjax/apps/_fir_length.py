"""The fewest taps that meet every ripple."""

import functools
import itertools
import math
from collections.abc import Callable

from ._bands import Specification

_LONGEST = 4_000
_GAIN_OF_A_DOUBLING = 0.9
"""Past the length that Kaiser expects, twice the taps must cut the error to this, or it stays."""
_PATIENCE = 128
"""Narrow features show only in longer filters, so the search does not give up below this."""


def fewest_taps(spec: Specification, share: Callable[[int], float]) -> int:
    """`share(n)` is the least share of its ripple that the worst band takes with n taps.

    A filter is also one of two more taps, so the share falls within each parity. Without
    symmetry it falls with every tap.
    """
    share, guess = functools.cache(share), _kaiser(spec)
    if guess > 2 * _LONGEST:
        raise ValueError(
            f"These ripples need about {guess:,} taps, and numtaps=None goes up to {_LONGEST:,}. "
            "Widen the gaps between the bands, or allow more ripple."
        )
    if spec.delay is not None:
        return _search(share, range(2, _LONGEST + 1), max(guess, math.ceil(spec.delay) + 1))
    firsts = [first for first in (3, 2) if spec.forced_zero(first) is None]
    if not firsts:
        raise ValueError(spec.forced_zero(2))
    # The parity with no zero at fs / 2 comes first: it can follow any band.
    firsts.sort(key=lambda first: (first == 2) == (spec.type == "bandpass"))
    best = _search(share, range(firsts[0], _LONGEST + 1, 2), guess)
    if len(firsts) == 2 and best > 2 and share(best - 1) <= 1:
        return _search(share, range(firsts[1], best, 2), best - 1)
    return best


def _search(share: Callable[[int], float], lengths: range, guess: int) -> int:
    """The logarithm of the share is nearly linear in the length, so secants find it quickly."""
    fails, meets = -1, len(lengths)
    place = min(max((guess - lengths.start) // lengths.step, 0), len(lengths) - 1)
    seen: list[tuple[int, float]] = []
    while meets - fails > 1:
        value = share(lengths[place])
        fails, meets = (fails, place) if value <= 1 else (place, meets)
        seen.append((place, math.log(max(value, 1e-300))))
        if meets == len(lengths):
            _check_progress(share, lengths, seen, guess)
        aim = place + (1 if value > 1 else -1)
        if len(seen) > 1:
            (before, old), (_, new) = seen[-2:]
            slope = (new - old) / (place - before)
            far = 2 * place + 1 if meets == len(lengths) else (fails + meets) // 2
            aim = math.ceil(place - new / slope) if slope < 0 else far
            # Secants can creep, so every other late one is a halving or a doubling.
            aim = far if len(seen) > 4 and len(seen) % 2 and meets - fails > 4 else aim
        place = min(max(aim, fails + 1), meets - 1, 2 * place + 2)
    return lengths[meets]


def _check_progress(
    share: Callable[[int], float], lengths: range, seen: list[tuple[int, float]], guess: int
) -> None:
    length = lengths[seen[-1][0]]
    halves = [lengths[place] for place, _ in seen if 2 * lengths[place] <= length + 2]
    is_stuck = halves and share(length) > _GAIN_OF_A_DOUBLING * share(max(halves))
    if length == lengths[-1] or (is_stuck and length >= max(_PATIENCE, 2 * guess)):
        raise RuntimeError(
            f"No length was found that meets ripple: with {length} taps it is still missed by a "
            f"factor of {share(length):.4g}. Allow more ripple, or look for what more taps cannot "
            "mend: a jump in desired, too low a max_gain, or too short a delay."
        )


def _kaiser(spec: Specification) -> int:
    """Kaiser's estimate of the length, for the hardest step from one band to the next."""
    longest = 3.0
    limited = [band for band in spec.bands if band.ripple is not None]
    for left, right in itertools.pairwise(limited):
        step = abs(left.desired.samples[-1] - right.desired.samples[0])
        if step <= left.ripple + right.ripple:
            continue
        if left.hi == right.lo:
            raise ValueError(
                f"Two bands meet at {left.hi * spec.fs:g} with gains that differ by {step:g}, "
                f"which is {step / (left.ripple + right.ripple):.4g} times what their ripples "
                "allow. Leave a gap between them."
            )
        decibels = -10 * math.log10(left.ripple * right.ripple / step**2)
        longest = max(longest, 1 + (decibels - 13) / (14.6 * (right.lo - left.hi)))
    return round(longest)
