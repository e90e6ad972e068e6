"""What the estimators choose for the user: width, range, rounds and streaming."""

import numpy as np

# Width
AUTO_QUBITS = 384  # "auto" repeats the features to fill about this many: width adds accuracy.
MOST_REPEATS = 24  # A table with few features would only get slower from more.
# Unless these are at their defaults, width would be slow or would lose the gradient.
CIRCUIT_OPTIONS = ("encoding", "device", "diff_method", "shots", "noise")
NEEDED_FOR_WIDTH = ("layout", "block", "optimizer", *CIRCUIT_OPTIONS)
# A subtree passes on one qubit. Past this many qubits the features are shuffled, so that each
# subtree has its share of the telling ones.
WIDE = 32

# Range
TOP_ANGLE = np.pi / 2  # A feature's two ends are then orthogonal states.
MAP_TOP_ANGLE = np.pi  # The same, for a map whose gates take a feature as their angle.
# Smaller angles give a classifier a smoother boundary, and a wide tree makes up the contrast.
WIDE_TOP_ANGLE = TOP_ANGLE * 0.75
FENCE = 3  # Tukey's "far out": this many interquartile ranges beyond a quartile.

# Rounds
ROUND_STEPS = 20  # The cost is averaged over at least this many steps, as minibatches scatter it.
PROBING_ROUND_STEPS = 2  # An optimizer that probes the cost sees all rows, so it needs few.
PLATEAUS = 3  # Training ends at this many rounds without progress. One may be chance.
DECAY = 0.5  # Such a round shrinks the learning rate, in case the steps overshoot.
SMALL_COST = 0.02  # On separable classes, the cost would fall by the same fraction for ever.

# Shots
DEFAULT_SHOTS = 1000  # Where a device cannot be exact. A probability then errs by about 0.016.

# Streaming
SMALL_BATCH = 20  # Fewer rows cannot show which of them are outliers.
MANY_ROWS = 1000  # A range that rests on this many rows is settled. So is that of a whole fit.
VALUES_PER_CALL = 2**22  # Prediction takes the rows in parts, to hold 32 MiB of angles at most.


def may_widen(n_rows: int, rows_seen: int) -> bool:
    """Whether a later batch may widen the range that scales the data."""
    return n_rows >= SMALL_BATCH or rows_seen < MANY_ROWS
