"""Measures a classifier's rows in rounds, and goes on only with those whose class is in doubt."""

from collections.abc import Callable

import numpy as np

from pqc_embed._types import Array

# By the end of each round, a row has had so many runs. It leaves if its class would stand with each
# circuit's output so many standard errors less in its favour.
ROUNDS = (60, 2.0), (240, 1.5), (1000, 0)


def in_rounds(
    measure: Callable[[Array, int], Array],
    probabilities: Callable[[Array], Array],
    favours: Array,
    n_rows: int,
    fewest: int,
) -> Array:
    """Return the share of each output's runs that read 1, by output and row.

    Args:
        measure: It takes some rows' numbers and their runs, and returns such shares.
        probabilities: It takes shares, and returns the classes' probabilities by row.
        favours: For each output and class, 1 if a higher output speaks for it, and -1 if against.
        n_rows: The number of rows.
        fewest: The fewest runs that the device takes for a circuit.
    """
    shares, doubtful, spent = np.zeros((len(favours), n_rows)), np.arange(n_rows), 0
    for total, errors in ROUNDS:
        if not len(doubtful):
            break
        runs = max(total - spent, fewest, 1)
        own = (spent * shares[:, doubtful] + runs * measure(doubtful, runs)) / (spent + runs)
        shares[:, doubtful], spent = own, spent + runs
        # A share's standard error is at most this, and so a share of 0 or 1 is not taken as sure.
        best, margin = probabilities(own).argmax(axis=1), errors * 0.5 / np.sqrt(spent)
        worst_case = (own - margin * favours[:, best]).clip(0, 1)
        doubtful = doubtful[probabilities(worst_case).argmax(axis=1) != best]
    return shares


def after_votes(shares: Array, votes: int) -> Array:
    """Return the chance that a vote elects 1, given that of one run."""
    while (votes := votes // 3) >= 1:
        shares = shares**2 * (3 - 2 * shares)
    return shares
