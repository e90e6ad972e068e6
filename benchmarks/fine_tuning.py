"""`fine_tune` at 140 qubits, on simulated chips with errors that their calibration hides."""

import argparse
import time
import warnings
from copy import copy, deepcopy
from dataclasses import replace
from itertools import product

import numpy as np
from accuracy import split
from chip import FEZ, exact, means, noise_on, parity
from qiskit.circuit.library import RXGate, RZZGate
from qiskit.quantum_info import pauli_basis, random_quantum_channel
from qiskit.transpiler import InstructionProperties
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, QuantumError, coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeFez
from scipy.linalg import expm
from scipy.stats import binom

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep
from pqc_embed.estimators.adaptive_shots import after_votes
from pqc_embed.experiments.output import print_table

RUNS_PER_ROW = 999


def with_errors(qubits, names, error_for):
    """Follow these gates on the tree's `qubits` by `error_for(n_qubits)`, besides their noise."""
    model = deepcopy(noise_on(qubits))
    for name in names:
        for place in (place for place in FEZ.target[name] if set(place) <= set(qubits)):
            model.add_quantum_error(error_for(len(place)), name, place, warnings=False)
    return AerSimulator.from_backend(FEZ, noise_model=model)


def about_random_axis(n_qubits, spread, rng):
    axis = rng.normal(size=4**n_qubits - 1)
    generator = np.tensordot(
        axis / np.linalg.norm(axis), pauli_basis(n_qubits)[1:].to_matrix(array=True), 1
    )
    return coherent_unitary_error(expm(-0.5j * rng.normal(0, spread) * generator))


def matching(qubits, rng):
    return FEZ


def over_rotations(qubits, rng):
    def error(n):
        return coherent_unitary_error((RXGate, RZZGate)[n - 1](rng.normal(0, 0.2)).to_matrix())

    return with_errors(qubits, ["sx", "cz"], error)


def random_axes(qubits, rng):
    return with_errors(qubits, ["sx", "cz"], lambda n: about_random_axis(n, 0.15, rng))


def doubled_errors(qubits, rng):
    chip = FakeFez()
    for name in "sx", "x", "cz":
        for place, use in chip.target[name].items():
            doubled = InstructionProperties(use.duration, min(1, 2 * use.error))
            chip.target.update_instruction_properties(name, place, doubled)
    return chip


def drifted_readout_and_t1(qubits, rng):
    chip = FakeFez()
    for own in chip.target.qubit_properties:
        own.t1 *= rng.uniform(0.05, 0.5)
        own.t2 = min(own.t2, 2 * own.t1)
    model = NoiseModel.from_backend(chip, readout_error=False)
    for qubit in qubits:
        up, down = chip.target["measure"][qubit,].error + rng.uniform(0, [0.02, 0.15])
        model.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    return AerSimulator.from_backend(chip, noise_model=model)


def wrong_rz(qubits, rng):
    return with_errors(qubits, ["rz"], lambda n: about_random_axis(n, 0.05, rng))


def random_channels(qubits, rng):
    """One CZ in a hundred is followed by a random channel. `fine_tune` has 32 of its 240 terms."""

    def error(n):
        channel = random_quantum_channel(2**n, 2**n, 2, int(rng.integers(2**31)))
        return QuantumError([(channel, 0.01), (coherent_unitary_error(np.eye(4)), 0.99)])

    return with_errors(qubits, ["cz"], error)


KINDS = {
    kind.__name__: kind
    for kind in (
        matching,
        over_rotations,
        random_axes,
        doubled_errors,
        drifted_readout_and_t1,
        wrong_rz,
        random_channels,
    )
}


def best_threshold(chances, y, runs, rng):
    """Measure some training rows, and return the share of ones that parts their classes best."""
    rows = rng.permutation(len(y))[: runs // RUNS_PER_ROW]
    shares = rng.binomial(RUNS_PER_ROW, chances[rows]) / RUNS_PER_ROW
    grid = np.linspace(0, 1, 1001)
    right = ((shares > grid[:, None]) == y[rows]).sum(axis=1)
    return np.median(grid[right == right.max()])


def case(kind, seed, quick):
    warnings.simplefilter("ignore")
    X, X_test, y, y_test = split("", *parity(), seed)
    X, X_test = (each[:, 27:30] if quick else each for each in (X, X_test))
    runs, rng = 2000 if quick else 200_000, np.random.default_rng(seed)
    width = 1 if quick else "auto"
    model = pe.EmbeddedClassifier(layout=FEZ, qubits_per_feature=width, random_state=seed).fit(X, y)
    chip = KINDS[kind](model.ansatz_.physical_qubits, rng)
    one_copy = pe.model_qnode(replace(model.ansatz_, votes=1), exact(chip))

    def judged(name, weights, threshold=0.5, seconds=0):
        """The accuracy is the mean over all outcomes of a row's runs."""
        chances = one_copy(weights, model.angles(X_test))
        says_one = binom.sf(threshold * RUNS_PER_ROW, RUNS_PER_ROW, chances)
        votes = after_votes((chances + 0.5 - threshold).clip(0, 1), model.ansatz_.votes)
        scores = {
            "accuracy": 100 * np.mean(np.where(y_test, says_one, 1 - says_one)),
            "Brier": np.mean((votes - y_test) ** 2),
        }
        return {"kind": kind, "method": name, "seed": seed, "seconds": seconds} | scores

    start, began = model.weights_[0], time.perf_counter()
    tuned = copy(model).set_params(device=chip).fine_tune(X, y, max_shots=runs)
    seconds = time.perf_counter() - began
    best = copy(model).set_params(device=exact(chip), warm_start=True).fit(X, y)
    cost = copy(model).set_params(device=exact(chip, seed), shots=1).cost_qnode(X, y)
    frugal = pe.train(cost, start, "frugal", max_shots=runs, progress=False)
    return [
        judged("nothing", start),
        judged("threshold", start, best_threshold(one_copy(start, model.angles(X)), y, runs, rng)),
        judged("frugal", frugal.weights),
        judged("fine_tune", tuned.weights_[0], seconds=seconds),
        judged("exact gradients", best.weights_[0]),
    ]


def main(quick, kinds):
    cases = product(kinds[:1] if quick else kinds, range(1 if quick else 2), [quick])
    print_table(means([row for rows in sweep(case, cases) for row in rows], "kind", "method"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help="of error")
    main(**vars(parser.parse_args()))
