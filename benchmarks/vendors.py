"""The default classifier on each vendor's chips, of those whose packages are installed."""

import argparse
import warnings
from importlib import import_module
from importlib.util import find_spec
from itertools import product
from pathlib import Path

import numpy as np
from accuracy import models, split, tables
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep
from pqc_embed.chips.growing import most_qubits
from pqc_embed.experiments.output import column, print_table
from pqc_embed.vendors.readers import chip_of

IQM = "iqm.qiskit_iqm.fake_backends"
# A row has the module, and a function from that to the chip.
CHIPS = {
    "Willow": ("cirq_google", lambda m: m.engine.load_device_noise_properties("willow_pink")),
    "Fez": ("qiskit_ibm_runtime.fake_provider", lambda m: m.FakeFez()),
    "Aphrodite": (f"{IQM}.fake_aphrodite", lambda m: m.IQMFakeAphrodite()),
    "Garnet": (f"{IQM}.fake_garnet", lambda m: m.IQMFakeGarnet()),
    "Deneb": (f"{IQM}.fake_deneb", lambda m: m.IQMFakeDeneb()),
    "AQT": ("qiskit_aqt_provider", lambda m: m.AQTProvider().offline.noisy()),
}


def scores(chip_name, name, data, seed):
    """If the features do not fit, take at most 16 principal components."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    chip = chip_name
    if chip_name in CHIPS:
        module, make = CHIPS[chip_name]
        chip = make(import_module(module))
    X, X_test, y, y_test = split(name, *data, seed)
    if (room := most_qubits(chip_of(chip))) < X.shape[1]:
        pca = PCA(min(16, room), random_state=seed).fit(X)
        X, X_test = pca.transform(X), pca.transform(X_test)
    model = pe.EmbeddedClassifier(layout=chip, random_state=seed).fit(X, y)
    found = {"features": X.shape[1], "qubits": model.ansatz_.n_qubits}
    found["chip_exact"] = 100 * model.score(X_test, y_test)
    found["chip_shots"] = 100 * model.set_params(device=chip).score(X_test, y_test)
    found["MLP"] = 100 * models(name, seed)["MLP"].fit(X, y).score(X_test, y_test)
    bill = pe.budget(model.model_qnode(), rows=len(X_test))
    return found | {"rows": len(X_test), "tasks": bill.jobs, "price": bill.price or np.nan}


def mean(records):
    return {key: np.mean(column(records, key)) for key in records[0]}


def table(chips, sets, n_seeds):
    rows = [
        {"chip": getattr(chip, "stem", chip), "data": name}
        | mean(sweep(scores, [(chip, name, data, seed) for seed in range(n_seeds)]))
        for chip, (name, data) in product(chips, sets)
    ]
    print_table(rows)
    return rows


def main(quick, chips, files, folder):
    X, digits = load_digits(return_X_y=True)
    sets = [("digit parity", tuple(each[:: 40 if quick else 1] for each in (X, digits % 2)))]
    chips = [name for name in chips if find_spec(CHIPS[name][0].split(".")[0])]
    chips += sorted(files.glob("*.json")) if files else []
    if not folder:
        table(chips[:1] if quick else chips, sets, 1 if quick else 3)
        return
    sets += [(name, data) for name, data in tables(folder) if len(set(data[1])) == 2]
    for chip in chips:
        rows = table([chip], sets, 5)
        print({key: np.mean(column(rows, key)) for key in ("chip_exact", "chip_shots", "MLP")})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--chips", nargs="*", choices=CHIPS, default=CHIPS, help="by default, all")
    parser.add_argument("--files", type=Path, help="a folder with Braket's properties, as JSON")
    parser.add_argument("--tables", dest="folder", type=Path, help=tables.__doc__)
    main(**vars(parser.parse_args()))
