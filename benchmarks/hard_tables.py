"""Our estimators beside gradient boosting: on rare classes, and large, raw and made-up tables."""

import argparse
import time
import warnings
from functools import partial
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


def births(rng):
    """Twenty years of daily counts, with a trend, seasons, weekends and holidays."""
    days = pd.date_range("1969-01-01", "1988-12-31")
    years, season = np.arange(len(days)) / 365.25, days.dayofyear.to_numpy()
    level = (
        9400 + 500 * np.cos(years / 2.2) + 45 * years + 420 * np.exp(-(((season - 250) / 45) ** 2))
    )
    week = np.array([1, 4.5, 2, 1.5, 3, -8, -12])[days.weekday] / 100 * (1 + years / 16)
    fixed = np.isin(100 * days.month + days.day, [101, 704, 1224, 1225])
    moving = (days.weekday == 0) & (days.month == 9) & (days.day < 8)
    moving |= (days.weekday == 3) & (days.month == 11) & (abs(days.day - 25) < 4)
    X = pd.DataFrame({name: getattr(days, name) for name in ("year", "month", "day", "weekday")})
    return X, level * (1 + week) * (1 - 0.17 * (fixed | moving)) + rng.normal(0, 150, len(days))


def counts(rng, sizes=(60, 200, 4), spread=1.1, pairs=0.0, n=10_000):
    """Overdispersed counts, whose rate has a factor for each category and for a price."""
    chances = [1 / np.arange(3, size + 3) for size in sizes]
    codes = [rng.choice(len(each), n, p=each / each.sum()) for each in chances]
    effects = sum(rng.normal(0, spread, size)[own] for size, own in zip(sizes, codes, strict=True))
    effects += rng.normal(0, pairs, sizes[:2])[codes[0], codes[1]]
    X = pd.DataFrame(codes).T.astype(str).add_prefix("kind ").astype("category")
    X["price"] = rng.lognormal(0, 0.5, n)
    return X, rng.poisson(rng.gamma(2, 0.5, n) * np.exp(1 + effects) / X["price"] ** 0.8)


MADE_UP = {
    "births": births,
    "counts": counts,
    "counts, longer tail": partial(counts, sizes=(100, 12), spread=1.5),
    "counts, with pairs": partial(counts, sizes=(15, 30, 4), spread=0.6, pairs=1),
}


def made_up(name, seed, most_rows):
    X, y = MADE_UP[name](np.random.default_rng(seed))
    parts = train_test_split(X[:most_rows], y[:most_rows], test_size=0.3, random_state=seed)
    kinds = {"ours": pe.EmbeddedRegressor, "gradient boosting": HistGradientBoostingRegressor}
    return [
        {"data": name, "model": label}
        | measure(kind(random_state=seed), parts[::2], parts[1::2], ["r2"])
        for label, kind in kinds.items()
    ]


def report(results):
    groups = pd.DataFrame([r for each in results for r in each]).groupby(
        ["data", "model"], sort=False
    )
    means, spreads = groups.mean(), groups.std(ddof=0).iloc[:, :-2].add_suffix(" spread")
    print_table(means.join(spreads).reset_index().to_dict("records"))


def main(quick, folder, only_made_up):
    seeds = range(1 if quick else 5)
    if folder:
        report(sweep(raw, product([folder], RAW, seeds)))
        return
    names, most_rows = (["births"], 200) if quick else (MADE_UP, None)
    report(sweep(made_up, product(names, seeds, [most_rows])))
    if only_made_up:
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
    parser.add_argument("--made-up", dest="only_made_up", action="store_true", help="only those")
    main(**vars(parser.parse_args()))
