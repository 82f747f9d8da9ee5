"""Abbe's barrier methods. Numbers of algorithms, lemmas and tables refer to his dissertation.

L. Abbe, "A logarithmic barrier approach and its regularization applied to convex semi-infinite
programming problems", dissertation, Universitaet Trier, 2001.
"""

from .options import Barrier, Proximal

__all__ = ["Barrier", "Proximal"]
