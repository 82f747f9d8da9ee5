"""Sizes past which a call is refused at once, before it can exhaust the machine."""

MAX_VARIABLES = 4_000
"""The methods are dense: memory grows with the square of this, and time with its cube."""

MAX_GRID_POINTS = 2**25
"""Values of one family of constraints that a search may hold at a time."""

MAX_SET_DIMENSION = 100
MAX_STEPS = 1_000_000
