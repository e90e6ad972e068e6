"""Our estimators beside gradient boosting: on a rare class, on 200,000 rows and on raw tables."""

import argparse
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import get_scorer
from sklearn.model_selection import train_test_split

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep
from pqc_embed.experiments.output import print_table

# Each task names its file, its target, and the columns that would give the target away.
RAW = [
    ("penguins", "species", []),
    ("penguins", "sex", []),
    ("planets", "method", []),
    ("taxis", "fare", ["dropoff", "tip", "tolls", "total", "payment"]),
    ("taxis", "payment", ["dropoff", "tip", "total"]),
]


def measure(model, train, test, metrics):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        began = time.perf_counter()
        model.fit(*train)
        seconds = time.perf_counter() - began
    scores = {metric: get_scorer(metric)(model, *test) for metric in metrics}
    return scores | {"seconds": seconds, "warnings": len(caught)}


def synthetic(n_train, informative, is_rare, seed):
    """Each seed makes a new problem with 20 columns. Half of its rows are for the test."""
    options = {"weights": [0.995], "flip_y": 0} if is_rare else {}
    X, y = make_classification(2 * n_train, n_informative=informative, random_state=seed, **options)
    parts = train_test_split(X, y, test_size=0.5, stratify=y, random_state=seed)
    ours, boosting = pe.EmbeddedClassifier(), HistGradientBoostingClassifier()
    models = {"ours": ours, "gradient boosting": boosting}
    if is_rare:
        balanced = {
            name: clone(m).set_params(class_weight="balanced") for name, m in models.items()
        }
        models |= {f"{name}, balanced": model for name, model in balanced.items()}
    metrics = ["average_precision", "balanced_accuracy"] if is_rare else ["accuracy"]
    name = f"{n_train:,} rows, {informative} informative"
    return [
        {"data": name, "model": label}
        | measure(model.set_params(random_state=seed), parts[::2], parts[1::2], metrics)
        for label, model in models.items()
    ]


def prepared(X):
    """Gradient boosting needs text as categories. It also gets our three features of a date."""
    X = X.copy()
    if "pickup" in X:
        day = pd.to_datetime(X["pickup"])
        X = X.assign(pickup=day.astype("int64"), hour=day.dt.hour, weekday=day.dt.weekday)
    return X.astype({name: "category" for name in X if X[name].dtype.kind not in "if"})


def raw(folder, task, seed):
    name, target, dropped = task
    table = pd.read_csv(next(folder.glob(f"{name}.csv*"))).dropna(subset=target)
    X, y = table.drop(columns=[target, *dropped]), table[target]
    parts = train_test_split(np.arange(len(X)), test_size=0.3, random_state=seed)
    is_number = y.dtype.kind == "f"
    ours = pe.EmbeddedRegressor if is_number else pe.EmbeddedClassifier
    boosting = HistGradientBoostingRegressor if is_number else HistGradientBoostingClassifier
    records = []
    for label, kind, given in ("ours", ours, X), ("gradient boosting", boosting, prepared(X)):
        train, test = ((given.iloc[rows], y.iloc[rows]) for rows in parts)
        found = measure(kind(random_state=seed), train, test, ["r2" if is_number else "accuracy"])
        score, *others = found.items()
        records.append(
            {"data": f"{name}, {target}", "model": label, "score": score[1]} | dict(others)
        )
    return records


def report(results):
    groups = pd.DataFrame([r for each in results for r in each]).groupby(
        ["data", "model"], sort=False
    )
    means, spreads = groups.mean(), groups.std(ddof=0).iloc[:, :-2].add_suffix(" spread")
    print_table(means.join(spreads).reset_index().to_dict("records"))


def main(quick, folder):
    seeds = range(1 if quick else 5)
    if folder:
        report(sweep(raw, product([folder], RAW, seeds)))
        return
    report(sweep(synthetic, product([1000 if quick else 20_000], [8], [True], seeds)))
    results = sweep(synthetic, product([500 if quick else 200_000], [2, 10], [False], seeds))
    report(results)
    leads = [ours["accuracy"] - boosting["accuracy"] for ours, boosting in results]
    print("Our lead on each problem:", np.round(leads, 4))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument(
        "--raw", dest="folder", type=Path, help="a folder with seaborn-data's three CSV files"
    )
    main(**vars(parser.parse_args()))
