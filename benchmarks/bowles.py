"""The default classifier on the synthetic tables of Bowles, Ahmed and Schuld (arXiv:2403.07059).

The folder holds `tables.npz`, with the arrays "NAME-train" and "NAME-test" and the label last, and
`published.csv`, with a column "table" and each model's test accuracy. A NAME is a family and a
number. The scripts and the results are in the repository XanaduAI/qml-benchmarks.
"""

import argparse
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import measure, models, spirals, split

from pqc_embed.analysis.parallel import sweep
from pqc_embed.experiments.output import print_table

PUBLISHED = ["SVC", "MLPClassifier", "TreeTensorClassifier"]


def tables(folder):
    arrays, published = np.load(folder / "tables.npz"), pd.read_csv(folder / "published.csv")
    for row in published.to_dict("records"):
        train, test = (arrays[f"{row['table']}-{part}"] for part in ("train", "test"))
        parts = train[:, :-1], test[:, :-1], train[:, -1], test[:, -1]
        yield row["table"].rsplit("-", 1)[0], parts, {name: 100 * row[name] for name in PUBLISHED}


def evaluate(table, seed):
    warnings.simplefilter("ignore")
    (family, parts, published), chosen = table, models("", seed)
    ours = measure(chosen["ours"], *parts)
    ratio = np.nan if seed else ours["seconds"] / measure(chosen["MLP"], *parts)["seconds"]
    return {"family": family, "seed": seed, "ours": 100 * ours["score"], "time": ratio} | published


def main(quick, folder):
    chosen = [("spirals", split("", *spirals(60), 0), {})] if quick else tables(folder)
    found = pd.DataFrame(sweep(evaluate, product(chosen, range(1 if quick else 3))))
    means = found.drop(columns=["seed", "time"]).groupby("family").mean()
    means.loc["mean"] = means.mean()
    print_table(means.reset_index().to_dict("records"))
    print("Our mean for each seed:", found.groupby("seed")["ours"].mean().round(2).tolist())
    print(f"Our time over the MLP's: median {found.time.median():.2f}, most {found.time.max():.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--tables", dest="folder", type=Path, help="the folder")
    options = parser.parse_args()
    if not (options.quick or options.folder):
        parser.error("--tables must name the folder")
    main(**vars(options))
