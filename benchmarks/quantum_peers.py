"""Fit one quantum peer on a split in an .npz file, and print its accuracy and seconds as JSON.

It may run in an environment of its own, because sQUlearn 0.12 needs a newer Qiskit than
pennylane-qiskit allows. Each model is set up as that package's defaults or tutorials have it.
"""

import json
import sys
import time

import numpy as np
from sklearn.preprocessing import MinMaxScaler


def vqc(seed):
    from qiskit.circuit.library import real_amplitudes, zz_feature_map
    from qiskit_machine_learning.algorithms import VQC
    from qiskit_machine_learning.optimizers import COBYLA
    from qiskit_machine_learning.utils import algorithm_globals

    algorithm_globals.random_seed = seed
    circuits = {"feature_map": zz_feature_map(4, reps=1), "ansatz": real_amplitudes(4, reps=3)}
    return VQC(**circuits, optimizer=COBYLA(maxiter=100)), (0, 1)


def squlearn(seed):
    from squlearn import Executor
    from squlearn.encoding_circuit import ChebyshevRx
    from squlearn.observables import SummedPaulis
    from squlearn.optimizers import Adam
    from squlearn.qnn import QNNClassifier, SquaredLoss

    parts = ChebyshevRx(4, num_layers=2), SummedPaulis(4), Executor("qulacs"), SquaredLoss()
    return QNNClassifier(*parts, Adam({"lr": 0.1}), parameter_seed=seed, callback=None), (-0.9, 0.9)


if __name__ == "__main__":
    name, path, seed = sys.argv[1:]
    split = np.load(path)
    model, interval = {"vqc": vqc, "squlearn": squlearn}[name](int(seed))
    scaler = MinMaxScaler(interval, clip=True).fit(split["X_train"])
    began = time.perf_counter()
    model.fit(scaler.transform(split["X_train"]), split["y_train"])
    seconds = time.perf_counter() - began
    print(json.dumps([model.score(scaler.transform(split["X_test"]), split["y_test"]), seconds]))
