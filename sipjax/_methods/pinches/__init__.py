"""Facial reduction (Borwein and Wolkowicz) at a pinch: a t where g is 0 for every feasible x.

g(x, .) is highest there. So its first derivative in t that is not 0 must be negative, and inside
an interval an odd one must be 0. Cuts beside the pinch say the same with half of the digits.
"""

from .restating import with_pinches_stated

__all__ = ["with_pinches_stated"]
