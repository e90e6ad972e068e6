"""The constants and rules by which the estimators choose settings for the user.

They set the circuit's width, the range of the angles, the windows, the votes, the rounds of
training and the handling of `partial_fit`.

A feature is usually repeated on several qubits, which are called its copies. A qubit's window is
the part of the feature's range over which the qubit's angle varies. On few rows, the angles may
instead follow a row's likeness to the training rows, which are then called landmarks. Votes are
copies of the whole circuit, whose majority is the prediction. A round is a run of optimizer steps,
after which progress is checked. A model is tuned if the user leaves its circuit to `fit` (see
`parameters.is_tuned`).
"""

from math import ceil, log

import numpy as np
from sklearn.neighbors import NearestNeighbors

from pqc_embed._types import Array
from pqc_embed.estimators.column_values import FEW_VALUES

# Width
# qubits_per_feature="auto" repeats the features to fill about this many qubits, because a wider
# circuit is more accurate.
AUTO_QUBITS = 384
# A tuned model also has votes, so this smaller number of qubits is enough.
TUNED_QUBITS = 256
# "auto" repeats a feature at most this often. More copies would only slow down a table with few
# features.
MOST_REPEATS = 24
# A regressor must follow its target everywhere, and not only at a boundary, so it may have more.
MOST_REGRESSOR_REPEATS = 64
# On a chip, "auto" takes at most this share of the qubits that a tree can reach.
CHIP_SHARE = 0.92
# The estimators pass these parameters on to `cost_qnode`.
CIRCUIT_OPTIONS = ("encoding", "device", "diff_method", "shots", "noise")
# "auto" repeats features only if all these parameters have their defaults. Otherwise a wide circuit
# would be slow, or its gradient would vanish.
NEEDED_FOR_WIDTH = ("layout", "block", "optimizer", *CIRCUIT_OPTIONS)
# In a circuit with more qubits than this, the features are shuffled. A subtree passes on only one
# qubit, so each subtree should get its share of the informative features.
WIDE = 32

# Range of the angles
# Features are scaled to [0, TOP_ANGLE], so the two ends of a feature's range are orthogonal states.
TOP_ANGLE = np.pi / 2
# A feature map whose gates take a feature as their angle needs this range for orthogonal ends.
MAP_TOP_ANGLE = np.pi
# A wide classifier that is not tuned uses smaller angles. They give a smoother decision boundary,
# and a wide tree makes up for the lost contrast.
WIDE_TOP_ANGLE = TOP_ANGLE * 0.75
# A value is an outlier if it lies more than this many interquartile ranges beyond a quartile. This
# is Tukey's rule for "far out" values.
OUTLIER_FENCE = 3

# Windows
# With ten features, the window of a feature's middle copy is this many standard deviations wide.
WINDOW_WIDTH = 5
# The width grows as this power of the number of features, because rows lie further apart when there
# are more features.
WINDOW_WIDTH_POWER = 0.25
# The first copy's window is about this many times wider than the middle copy's, and the last copy's
# is about this many times narrower.
WINDOW_WIDTH_RATIO = 1.6
# A window covers at least this fraction of the range. A narrower one would hide the tail of a
# skewed feature.
MIN_WINDOW_WIDTH = 0.3
# A window also covers at least this number divided by the number of copies, up to the whole range.
# Otherwise a feature with few copies would miss its tails.
MIN_TOTAL_WINDOW_WIDTH = 4
# The windows' centres are drawn around the feature's mean, with a spread of this many of the
# feature's standard deviations.
WINDOW_SCATTER = 0.5
# If the rows are few and noisy, every window is this many times as wide as the range.
SMOOTH_WINDOW_WIDTH = 1.5
# For a regressor with the most votes, half of the windows shrink by a factor between these two.
FINEST_WINDOW, COARSEST_FINE_WINDOW = 0.1, 0.55

# Landmarks
# A table of at most this many distinct rows is validated exactly, in a time that is cubic in them.
MOST_LANDMARKS = 512
# With fewer rows for each feature, validation is too noisy to choose by.
ROWS_PER_FEATURE = 10
# Their angles stay near the middle of the range, so it takes this many votes to sharpen the output.
LANDMARK_VOTES = 27
# With landmarks, each feature's range reaches this share of itself beyond the training rows.
ROOM = 0.1

# Votes
# More votes fit a finer boundary, but also more of the noise in the labels. So the number of votes
# is about rows / (rows per vote * error), where the error is that of predicting each row's target
# from its nearest neighbour. It is rounded to a power of 3, and kept between a minimum and maximum.
CLASSIFIER_ROWS_PER_VOTE = 100
CLASSIFIER_MIN_VOTES = 3
CLASSIFIER_MAX_VOTES = 81
# A regressor gets fewer votes, because it has no margin to protect it from noise in the targets.
REGRESSOR_ROWS_PER_VOTE = 500
REGRESSOR_MIN_VOTES = 1
REGRESSOR_MAX_VOTES = 27
# This is added to the nearest-neighbour error, which is a divisor and may be zero.
LEAST_ERROR = 0.02
# The nearest-neighbour error is measured on at most this many rows, which is enough.
NEIGHBOUR_ROWS = 2000
# The first round has at most this many votes, because with many votes a row that is clearly wrong
# gives no gradient.
FIRST_VOTES = 9
# `partial_fit` uses this fixed number of votes, because its first batch does not show how many rows
# will follow.
STREAM_VOTES = 27

# Large tables
# Many rows can place a finer boundary. So a classifier gains a level of detail for each of these
# counts that the rows outside its largest class exceed.
ROWS_FOR_DETAIL = (12_500, 50_000)
# Each level triples the most votes, and multiplies the windows' widths by this.
NARROWING = 0.7

# Minibatches
# batch_size="auto" is this many rows, unless one of the next two rules gives a tuned fit more.
BATCH_ROWS = 256
# A pass over the rows takes at most this many steps. Longer ones would leave too few rounds within
# `max_iter` to lower the learning rate.
MOST_BATCHES = 100
# A minibatch holds about this many rows of a rare class, but no more rows than the next number.
RARE_ROWS_PER_BATCH = 10
MOST_ROWS_FOR_RARE = 4096
# A pass still takes this many steps. Otherwise a class of a few rows would put all rows in each.
FEWEST_BATCHES = 10

# Rare classes
# A class is rare if it has less than this share of a pair's weight, among at least so many rows.
RARE_SHARE = 0.02
ROWS_FOR_RARE = 1000
# With fewer rare rows than this, `tol` is raised by the factor FEW_RARE_ROWS / rows. The cost would
# otherwise go on falling, only because the circuit learns those rows by heart.
FEW_RARE_ROWS = 50

# Rounds
# A round averages the cost over at least this many steps, because minibatches make it noisy.
ROUND_STEPS = 20
# An optimizer that evaluates the cost for itself sees all rows in every step, so its rounds can be
# this short.
GRADIENT_FREE_ROUND_STEPS = 2
# Training ends after this many rounds without progress, because a single one may be chance.
PLATEAUS = 3
# A round without progress multiplies the learning rate by this, in case the steps overshoot.
LEARNING_RATE_DECAY = 0.5
# Progress is measured relative to the cost plus this constant. Without it, the cost of separable
# classes would fall by the same fraction for ever, and training would not end.
SMALL_COST = 0.02
# A tuned classifier stops once its cost is below this fraction of four times the labels' variance.
SOLVED_COST = 0.0005
# With fewer distinct rows than this, a tuned model raises `tol` by the factor FEW_ROWS / rows,
# because merely fitting the noise lowers the cost faster when there are few rows.
FEW_ROWS = 2000
# A chip's noise keeps a model from fitting the noise in its labels as quickly.
FEW_ROWS_ON_CHIP = 500

# Shots
# A device that cannot give exact results gets this many shots by default. The standard error of a
# probability is then about 0.016.
DEFAULT_SHOTS = 1000
# On a chip, a regressor has no more votes than keep the variance from those shots below this share
# of the targets' variance. A classifier needs no such rule: its most votes still leave the output a
# margin of about five standard errors.
SHOT_NOISE_SHARE = 0.025

# Streaming
# A batch with fewer rows than this is too small to show which of them are outliers.
SMALL_BATCH = 20
# Once the range of the data rests on this many rows, a small batch cannot widen it. A call of `fit`
# counts as this many rows.
MANY_ROWS = 1000
# Prediction takes the rows in chunks of at most this many angles, which is 32 MiB.
VALUES_PER_CALL = 2**22


def may_widen(n_rows: int, rows_seen: int) -> bool:
    """Return whether a later batch of `n_rows` rows may widen the range that scales the data."""
    return n_rows >= SMALL_BATCH or rows_seen < MANY_ROWS


def suits_landmarks(rows: Array) -> bool:
    """Return whether these distinct rows are few, but enough to learn a distance between them.

    They must outnumber the entries of a metric, and most features must be no mere codes.
    """
    n_rows, n_features = rows.shape
    if not n_features * max(ROWS_PER_FEATURE, (n_features + 1) / 2) <= n_rows <= MOST_LANDMARKS:
        return False
    return bool(np.median([len(np.unique(column)) for column in rows.T]) > FEW_VALUES)


def has_rare_class(labels: Array, weights: Array) -> bool:
    """Return whether the mean of `labels` is near 0 or 1, as it is if a class is rare."""
    if len(labels) < ROWS_FOR_RARE:
        return False
    share = np.average(labels, weights=weights)
    return bool(0 < min(share, 1 - share) < RARE_SHARE)


def batch_rows(labels: Array) -> int:
    """Return the rows of a minibatch for a tuned fit. Two classes have boolean `labels`."""
    rows = max(BATCH_ROWS, ceil(len(labels) / MOST_BATCHES))
    if labels.dtype != bool or not has_rare_class(labels, np.ones(len(labels))):
        return rows
    share = min(labels.mean(), 1 - labels.mean())
    most = min(MOST_ROWS_FOR_RARE, ceil(len(labels) / FEWEST_BATCHES))
    return max(rows, min(most, ceil(RARE_ROWS_PER_BATCH / share)))


def tol_for_rare(tol: float, labels: Array) -> float:
    """Return the tolerance for a fit with a rare class. Two classes have boolean `labels`."""
    n_rare = min(labels.sum(), (~labels).sum()) if labels.dtype == bool else len(labels)
    return tol * max(1, FEW_RARE_ROWS / n_rare)


def eased(labels: Array, weights: Array) -> tuple[Array, Array]:
    """Return labels and weights under which a rare class, or a large target, is less rare.

    The odds of two classes become their square root. So does a label qubit's chance of reading 1.
    """
    if labels.dtype != bool:
        return np.arcsin(np.sin(np.pi / 2 * labels) ** 0.5) * 2 / np.pi, weights
    totals = np.bincount(labels, weights, minlength=2)
    return labels, weights / np.sqrt(totals[labels.astype(int)] / totals.max())


def detail(classes: Array) -> int:
    """Return the level of detail for rows of these classes, which is 0 unless there are many."""
    outside_largest = len(classes) - np.unique(classes, return_counts=True)[1].max()
    return sum(int(outside_largest > count) for count in ROWS_FOR_DETAIL)


def windows(
    unit: Array, weights: Array, columns: Array, level: int, rng: np.random.Generator
) -> Array:
    """Return the start and the width of each qubit's window, as fractions of the range.

    `unit` holds the rows scaled to [0, 1], `weights` their sample weights, and `columns` the
    feature that each qubit takes. `level` is the level of detail.
    """
    n_features, n_qubits = unit.shape[1], len(columns)
    mean = np.average(unit, 0, weights)
    deviation = np.sqrt(np.average((unit - mean) ** 2, 0, weights))[columns]
    # The windows get narrower from the first copy to the last. Copies of the same scale then share
    # a subtree, so the tree combines coarse and fine models.
    position = (np.arange(n_qubits) // n_features + 0.5) * n_features / n_qubits
    deviations_per_window = (
        WINDOW_WIDTH
        * (n_features / 10) ** WINDOW_WIDTH_POWER
        * WINDOW_WIDTH_RATIO ** (1 - 2 * position)
    )
    narrowest = np.clip(MIN_TOTAL_WINDOW_WIDTH * n_features / n_qubits, MIN_WINDOW_WIDTH, 1)
    widths = np.clip(deviations_per_window * deviation, narrowest, 1) * NARROWING**level
    widths = np.where(deviation > 0, widths, 1)
    centres = mean[columns] + deviation * rng.normal(0, WINDOW_SCATTER, n_qubits)
    return np.array([np.clip(centres - widths / 2, 0, 1 - widths), widths])


def with_fine_windows(
    windows: Array, rows: Array, columns: Array, rng: np.random.Generator
) -> Array:
    """Return the windows with the later half shrunk, each around one of the `rows` in [0, 1]."""
    half = len(columns) // 2
    centres = rows[rng.integers(len(rows), size=len(columns) - half), columns[half:]]
    factors = rng.uniform(log(FINEST_WINDOW), log(COARSEST_FINE_WINDOW), len(centres))
    widths = windows[1, half:] * np.exp(factors)
    return np.hstack([windows[:, :half], [np.clip(centres - widths / 2, 0, 1 - widths), widths]])


def smooth_windows(n_qubits: int) -> Array:
    """Return equal windows that overhang the range at both ends, for the smoothest model."""
    return np.tile([[(1 - SMOOTH_WINDOW_WIDTH) / 2], [SMOOTH_WINDOW_WIDTH]], n_qubits)


def votes(rows: Array, targets: Array, classes: bool) -> tuple[int, bool]:
    """Return the number of votes for these distinct `rows`, and whether it is the minimum.

    There are more votes for more rows, and for targets that agree with those of their nearest
    neighbours. The minimum means that the rows are few or noisy, which calls for the smoothest
    model. `classes` says whether the targets are class labels.
    """
    rows_per_vote, least, most = (
        (CLASSIFIER_ROWS_PER_VOTE, CLASSIFIER_MIN_VOTES, CLASSIFIER_MAX_VOTES)
        if classes
        else (REGRESSOR_ROWS_PER_VOTE, REGRESSOR_MIN_VOTES, REGRESSOR_MAX_VOTES)
    )
    if len(rows) < 2:
        return least, True
    most *= 3 ** detail(targets) if classes else 1
    stride = -(-len(rows) // NEIGHBOUR_ROWS)
    finder = NearestNeighbors(n_neighbors=1, algorithm="brute").fit(rows[::stride])
    sampled_targets = targets[::stride]
    differences = sampled_targets - sampled_targets[finder.kneighbors(return_distance=False)[:, 0]]
    error = (
        np.mean(differences != 0)
        if classes
        else np.mean(differences**2) / (2 * sampled_targets.var() or 1)
    )
    levels = round(log(len(rows) / rows_per_vote / (error + LEAST_ERROR), 3))
    return int(np.clip(3.0**levels, least, most)), 3.0**levels <= least


def _votes_within_shot_noise(targets: Array) -> int:
    """Return the most votes for a regressor on a chip, given its targets in [0, 1].

    Each level of a vote makes the output 1.5 times as steep, and so its shot noise too.
    """
    room = SHOT_NOISE_SHARE * targets.var() / (0.25 / DEFAULT_SHOTS)
    return 3 ** int(log(max(room, 1), 1.5**2))


def votes_on_chip(votes: int, targets: Array, classes: bool) -> int:
    """Return the votes under a chip's noise, given those without it and the targets."""
    if not classes:
        return min(votes, _votes_within_shot_noise(targets))
    # The noise takes about a third off the output, which one more level of votes gives back.
    return min(3 * votes, CLASSIFIER_MAX_VOTES)
