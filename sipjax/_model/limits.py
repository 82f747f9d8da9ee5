"""Sizes past which a call is refused at once, before it can exhaust the machine."""

MAX_VARIABLES = 4_000
"""The methods are dense: memory grows with the square of this, and time with its cube."""

MAX_GRID_POINTS = 2**25
"""Values of one family of constraints that a search may hold at a time."""

MAX_SET_DIMENSION = 1_000
"""Coordinates of t. The curvature of each peak is a square matrix of this size."""

MAX_SEARCHED_DIMENSION = 100
"""The same where no closed form gives the maximum, and each climb factors such matrices."""

MAX_STEPS = 1_000_000
