"""Finds how a chip's gates differ from their calibration, from short circuits on pairs of qubits.

Each native gate at each place is followed by an unknown channel exp(sum_k t_k L_k). The L_k are the
rotation about each Pauli word, that word as a random error, and the decay of each qubit. A reading
has a random flip and a decay. All t_k are found together, by Gauss-Newton steps on the outcomes'
frequencies. Each kind of error has a Gaussian prior, whose width is learned too (MacKay 1992), so
a kind that the chip does not have stays near zero.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits

from pqc_embed._plain_types import Array
from pqc_embed.chips.channels import embedded
from pqc_embed.chips.chip import Qubits
from pqc_embed.simulator import pauli_transfer

Site = tuple[str, Qubits]  # This is an operation's name and its place on the chip.
# These are the first widths of the priors: for an angle, a gate's rate and a reading's rate.
_ANGLE, _RATE, _READING = 0.2, 0.01, 0.05
_NARROWEST = 0.01  # A prior keeps this share of its first width.
_MOST_STEPS, _LONGEST_STEP, _SHORT_STEP = 8, 0.3, 0.3
_LEAST_CHANCE = 0.02  # A rarer outcome would weigh too much while the fit is still far off.
_TRACE_SAMPLES = 32
_ZERO = np.kron([1.0, 0, 0, 1], [1.0, 0, 0, 1])
_OUTCOMES = np.kron(*[np.array([[1, 0, 0, 1], [1, 0, 0, -1]]) / 2] * 2)
_DECAY = np.diag([0, -0.5, -0.5, -1]) + np.eye(4, k=-3)


class Step(NamedTuple):
    """A gate with its calibrated noise, on a pair of qubits.

    Attributes:
        terms: Its transfer matrix, or for a rotation the constant, cosine and sine terms.
        angles: For a rotation, its angle in each row.
        site: The operation whose unknown channel follows, if one does.
    """

    terms: Array
    angles: Array | None = None
    site: Site | None = None

    def applied(self, vectors: Array, backwards: bool = False) -> Array:
        found = vectors @ (self.terms if backwards else self.terms.swapaxes(1, 2))[:, None]
        if self.angles is None:
            return found[0]
        return found[0] + np.cos(self.angles) * found[1] + np.sin(self.angles) * found[2]


class Experiment(NamedTuple):
    """A circuit on two qubits, with the `frequencies` of its four outcomes in each row."""

    qubits: Qubits
    steps: list[Step]
    frequencies: Array
    shots: int


def _generators(is_reading: bool, n_qubits: int) -> tuple[Array, Array]:
    """Return the L_k of an operation, and the first width of each one's prior."""
    words = [w for w in pauli_transfer.ROTATIONS if len(w) == n_qubits and w.strip("I")]
    terms = np.array([pauli_transfer.ROTATIONS[word].terms for word in words])
    # The cosine term keeps the words that a rotation moves, which its Pauli word negates.
    turns, flips = terms[:, 2], -2 * terms[:, 1]
    decays = [embedded(_DECAY, (k,), n_qubits) for k in range(n_qubits)]
    if is_reading:
        return np.array([flips[0], *decays]), np.full(2, _READING)
    widths = [_ANGLE] * len(words) + [_RATE] * (len(words) + n_qubits)
    return np.array([*turns, *flips, *decays]), np.array(widths)


# The keys say whether the operation is a reading, and give its qubits' number or places in a pair.
_GENERATORS = {key: _generators(*key) for key in [(True, 1), (False, 1), (False, 2)]}
_ON_PAIR = {
    (is_reading, positions): np.array([embedded(each, positions, 2) for each in generators])
    for (is_reading, n_qubits), (generators, _) in _GENERATORS.items()
    for positions in permutations(range(2), n_qubits)
}


def _of_site(site: Site) -> tuple[Array, Array]:
    return _GENERATORS[site[0] == "measure", len(site[1])]


def _linearised(
    experiment: Experiment, errors: dict[Site, Array]
) -> tuple[Array, dict[Site, Array]]:
    """Return the outcomes' chances, and their slopes by each site's errors, row by row."""
    n_rows, sites = len(experiment.frequencies), {step.site for step in experiment.steps}
    generators = {
        site: _ON_PAIR[site[0] == "measure", tuple(map(experiment.qubits.index, site[1]))]
        for site in sorted(filter(None, sites))
    }
    halves = {
        site: expm(np.tensordot(errors[site], own, 1) / 2) for site, own in generators.items()
    }
    channels = {site: half @ half for site, half in halves.items()}
    steps = [
        s._replace(terms=channels[s.site] @ s.terms) if s.site else s for s in experiment.steps
    ]
    state, states = np.tile(_ZERO, (n_rows, 1, 1)), defaultdict(list)
    for step in steps:
        state = step.applied(state)
        states[step.site].append(state)
    effect, effects = np.tile(_OUTCOMES, (n_rows, 1, 1)), defaultdict(list)
    for step in reversed(steps):
        effects[step.site].append(effect.reshape(n_rows, -1))
        effect = step.applied(effect, backwards=True)
    # A small further error halfway through the channel stands for the slope of the exponential.
    slopes = {}
    for site, own in generators.items():
        products = np.stack(effects[site][::-1], axis=2) @ np.concatenate(states[site], axis=1)
        moved = halves[site] @ own @ np.linalg.inv(halves[site])
        slopes[site] = products.reshape(4 * n_rows, -1) @ moved.reshape(len(own), -1).T
    return state[:, 0] @ _OUTCOMES.T, slopes


class _Fit:
    def __init__(self, sites: list[Site], rng: np.random.Generator) -> None:
        widths = [_of_site(site)[1] for site in sites]
        ends = accumulate(map(len, widths))
        self.places = {
            s: np.arange(e - len(w), e) for s, w, e in zip(sites, widths, ends, strict=True)
        }
        self.widths = self._first_widths = np.concatenate(widths)
        self.errors, self.misfit = np.zeros(len(self.widths)), 0.0
        kinds = [f"{name} {k}" for (name, _), own in self.places.items() for k in range(len(own))]
        self._kinds = np.unique(kinds, return_inverse=True)[1]
        self._signs = rng.choice([-1.0, 1.0], (len(kinds), _TRACE_SAMPLES))

    def _blocks(
        self, experiments: Sequence[Experiment]
    ) -> Iterator[tuple[Array, Array, Array, float]]:
        errors = {site: self.errors[own] for site, own in self.places.items()}
        for each in experiments:
            chances, slopes = _linearised(each, errors)
            scales = np.sqrt(each.shots / chances.clip(_LEAST_CHANCE)).ravel()
            residuals = (each.frequencies - chances).ravel()
            jacobian = scales[:, None] * np.hstack(list(slopes.values()))
            excess = np.mean(residuals**2) - np.mean(chances * (1 - chances)) / each.shots
            places = np.concatenate([self.places[site] for site in slopes])
            yield places, jacobian.T @ jacobian, jacobian.T @ (scales * residuals), excess

    def step(self, experiments: Sequence[Experiment], narrows: bool) -> float:
        """Take a step, and return its length in standard errors. `narrows` refits the priors."""
        places, blocks, pulls, excesses = zip(*self._blocks(experiments), strict=True)
        rows = np.concatenate([own.repeat(len(own)) for own in places])
        columns = np.concatenate([np.tile(own, len(own)) for own in places])
        size, entries = len(self.errors), np.concatenate([block.ravel() for block in blocks])
        curvature = sparse.csc_array((entries, (rows, columns)), (size, size))
        pull = np.bincount(np.concatenate(places), np.concatenate(pulls), size)
        target = pull + curvature @ self.errors
        for _ in range(3 if narrows else 1):
            solve = splu(
                curvature + sparse.diags_array(self.widths**-2.0), "MMD_AT_PLUS_A", 0
            ).solve
            found = solve(target)
            if narrows:
                # This is how far the data, and not the prior, have set each error.
                scaled = self._signs / self.widths[:, None]
                known = (1 - np.mean(scaled * solve(scaled), axis=1)).clip(0)
                squares, counts = (np.bincount(self._kinds, each) for each in (found**2, known))
                widths = np.sqrt(squares / counts.clip(1e-9))[self._kinds]
                self.widths = widths.clip(_NARROWEST * self._first_widths, 3 * self._first_widths)
        change = (found - self.errors).clip(-_LONGEST_STEP, _LONGEST_STEP)
        self.errors, self.misfit = self.errors + change, max(0, np.mean(excesses)) ** 0.5
        return float(change @ curvature @ change / size) ** 0.5


def fit(
    stages: Sequence[Sequence[Experiment]], rng: np.random.Generator
) -> tuple[dict[Site, Array], float]:
    """Return the channels, and the typical error of a chance that they leave beyond shot noise.

    Each stage adds longer circuits, which on their own could lead to a false minimum.
    """
    sites = {step.site for stage in stages for each in stage for step in each.steps}
    found, experiments = _Fit(sorted(filter(None, sites)), rng), list[Experiment]()
    for stage in stages:
        experiments += stage
        is_last, length = stage is stages[-1], np.inf
        for _ in range(_MOST_STEPS):
            narrows = is_last and length < np.inf
            with threadpool_limits(1):  # On matrices this small, threads only wait for each other.
                length = found.step(experiments, narrows)
            if length < _SHORT_STEP * (1 if is_last else 10) and narrows == is_last:
                break
    errors = {
        site: np.tensordot(found.errors[own], _of_site(site)[0], 1)
        for site, own in found.places.items()
    }
    return {site: expm(each) for site, each in errors.items()}, found.misfit
