import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import ramp, random_dataset

import pqc_embed as pe
from pqc_embed.analysis.parallel import sweep

ONE, DATA, WEIGHTS = pe.Hierarchical(1), random_dataset(0, 5, 1), 4 * ramp(3)


def table(**options):
    report = pe.compare_gradients(ONE, DATA, WEIGHTS, **({"shots": 600, "seed": 0} | options))
    return pd.DataFrame(report.records).set_index("method"), report


@pytest.mark.slow
def test_variances_match_theory(plt):
    found, report = table(repeats=200)
    cost, model = pe.cost_qnode(ONE, DATA), pe.model_qnode(ONE)
    shifted = [WEIGHTS + sign * shift for shift in np.pi / 2 * np.eye(3) for sign in (1, -1)]
    costs, rows = (
        np.array([cost(w) for w in shifted]),
        np.array([model(w, DATA.angles) for w in shifted]),
    )
    theory = {
        "hadamard-test": np.sum(0.25 - report.exact**2) / 600,
        "parameter-shift": np.sum(costs * (1 - costs)) / 4 / 300,
        "per-row": np.sum(rows * (1 - rows) * DATA.sample_weight**2) / 4 / 60,
    }
    for method, variance in theory.items():
        row = found.loc[method]
        assert abs(row.variance - variance) < 3.5 * row.variance_error < 0.35 * variance
        assert row.bias < 2.5 * row.bias_error
    assert found.circuits.tolist() == [3, 6, 3, 6, 2, 30, 3]
    assert (found.shots == 1800).all()
    assert found.qubits.tolist() == [3, 2, 3, 2, 2, 1, 3]
    assert found.loc["hadamard-test", ["two_qubit_gates", "depth"]].tolist() == [3, 8]
    assert "per-row" in str(report) and "<th>spsa</th>" in report._repr_html_()
    assert len(report.plot().patches) == 14


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["fredkin", "squared"])
@pytest.mark.parametrize("rows", [5, 5000])
def test_every_method_is_near_the_exact_gradient(cost, rows):
    data = pe.Dataset(np.linspace(0, 1, rows)[:, None], np.ones(rows), np.arange(rows))
    report = pe.compare_gradients(ONE, data, WEIGHTS, 2000, cost=cost, repeats=10, seed=0)
    for record in report.records:
        assert record["bias"] < 3.5 * record["bias_error"] + 0.05 * np.linalg.norm(report.exact)
        assert 0.98 * 6000 < record["shots"] / (1 + (cost == "squared")) <= 6000


def test_noise_shows_as_bias():
    found, report = table(noise=pe.Depolarizing(0.9), shots=10**8, repeats=3)
    expected = np.linalg.norm(report.exact) * (1 - 0.9 ** np.array([9, 4]))
    assert_allclose(found.bias[:2], expected, atol=2e-4)


@pytest.mark.slow
def test_cores_and_a_dask_cluster_give_the_same_results():
    from distributed import Client, LocalCluster, get_worker

    def numbers(n_jobs):
        return table(repeats=3, n_jobs=n_jobs)[0].drop(columns="seconds")

    alone = numbers(None)
    pd.testing.assert_frame_equal(numbers(2), alone)
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster):
        pd.testing.assert_frame_equal(numbers(-1), alone)
        assert sweep(lambda: get_worker().name, [()]) == [0]


@pytest.mark.parametrize(
    "options", [{"methods": ["x"]}, {"methods": []}, {"repeats": 1}, {"shots": None}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        table(**options)
