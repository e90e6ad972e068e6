"""What the estimators choose for the user: width, range, votes, rounds and streaming."""

from math import log

import numpy as np
from sklearn.neighbors import NearestNeighbors

from pqc_embed._types import Array

# Width
AUTO_QUBITS = 384  # "auto" repeats the features to fill about this many: width adds accuracy.
TUNED_QUBITS = 256  # With votes, fewer are enough.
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

# Windows. Each copy of a feature turns its qubit over a part of the feature's range.
REACH = 5  # The middle copy's window, in standard deviations, if there are ten features.
REACH_POWER = 0.25  # Rows lie further apart among more features, so their windows are wider.
REACH_RATIO = 1.6  # The first copy's is this many times wider, and the last one's narrower.
NARROWEST = 0.3  # Of the range. A narrower window would hide the tail of a skewed feature.
FEW_COPIES = 4  # Nor is one narrower than this over the copies, or a few would miss the tails.
SCATTER = 0.5  # Of the windows' centres about the mean, in standard deviations.
SMOOTH = 1.5  # All windows are this much wider than the range if the rows are few and noisy.

# Votes. More of them fit a finer boundary, and with it more of the noise in the labels.
CLASS_VOTES = 100, 3, 81  # A vote for this many rows over the neighbours' error; least; most.
TARGET_VOTES = 500, 1, 27  # The same for a regressor, which has no margin to protect it.
LEAST_ERROR = 0.02  # Added to the neighbours' error, which may be zero.
NEIGHBOUR_ROWS = 2000  # Enough to measure that error.
# Many votes give no gradient on a row that is clearly wrong, so the first round has few.
FIRST_VOTES = 9
STREAM_VOTES = 27  # The first batch of a stream does not show how long the stream is.

# Rounds
ROUND_STEPS = 20  # The cost is averaged over at least this many steps, as minibatches scatter it.
GRADIENT_FREE_ROUND_STEPS = 2  # An optimizer that probes the cost sees all rows, so it needs few.
PLATEAUS = 3  # Training ends at this many rounds without progress. One may be chance.
DECAY = 0.5  # Such a round shrinks the learning rate, in case the steps overshoot.
SMALL_COST = 0.02  # On separable classes, the cost would fall by the same fraction for ever.
SOLVED = 0.0005  # A tuned classifier stops here, as a share of four times the labels' variance.
FEW_ROWS = 2000  # With fewer, fitting the noise alone lowers the cost faster, so `tol` grows.

# Shots
DEFAULT_SHOTS = 1000  # Where a device cannot be exact. A probability then errs by about 0.016.

# Streaming
SMALL_BATCH = 20  # Fewer rows cannot show which of them are outliers.
MANY_ROWS = 1000  # A range that rests on this many rows is settled. So is that of a whole fit.
VALUES_PER_CALL = 2**22  # Prediction takes the rows in parts, to hold 32 MiB of angles at most.


def may_widen(n_rows: int, rows_seen: int) -> bool:
    """Whether a later batch may widen the range that scales the data."""
    return n_rows >= SMALL_BATCH or rows_seen < MANY_ROWS


def windows(unit: Array, weights: Array, columns: Array, rng: np.random.Generator) -> Array:
    """Return where each qubit's window starts, and its width. `unit` holds rows in [0, 1]."""
    n_features, n_qubits = unit.shape[1], len(columns)
    mean = np.average(unit, 0, weights)
    deviation = np.sqrt(np.average((unit - mean) ** 2, 0, weights))[columns]
    # Copies of one scale share a subtree, so the tree joins coarse and fine models.
    place = (np.arange(n_qubits) // n_features + 0.5) * n_features / n_qubits
    reach = REACH * (n_features / 10) ** REACH_POWER * REACH_RATIO ** (1 - 2 * place)
    narrowest = np.clip(FEW_COPIES * n_features / n_qubits, NARROWEST, 1)
    widths = np.where(deviation > 0, np.clip(reach * deviation, narrowest, 1), 1)
    centres = mean[columns] + deviation * rng.normal(0, SCATTER, n_qubits)
    return np.array([np.clip(centres - widths / 2, 0, 1 - widths), widths])


def smooth_windows(n_qubits: int) -> Array:
    return np.tile([[(1 - SMOOTH) / 2], [SMOOTH]], n_qubits)


def votes(rows: Array, targets: Array, classes: bool) -> tuple[int, bool]:
    """Return more votes for more distinct `rows`, and for targets that their neighbours share.

    The second value says whether they are the fewest, which calls for the smoothest model.
    """
    rows_per_vote, least, most = CLASS_VOTES if classes else TARGET_VOTES
    if len(rows) < 2:
        return least, True
    step = -(-len(rows) // NEIGHBOUR_ROWS)
    finder = NearestNeighbors(n_neighbors=1, algorithm="brute").fit(rows[::step])
    own = targets[::step]
    gaps = own - own[finder.kneighbors(return_distance=False)[:, 0]]
    error = np.mean(gaps != 0) if classes else np.mean(gaps**2) / (2 * own.var() or 1)
    levels = round(log(len(rows) / rows_per_vote / (error + LEAST_ERROR), 3))
    return int(np.clip(3.0**levels, least, most)), 3.0**levels <= least
