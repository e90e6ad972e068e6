"""Damaged caches, power cuts and limits on memory."""

import os
import runpy
import stat
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pqc_embed import _checks, _storage
from pqc_embed.simulator import numba_cache

KERNEL = """
from pqc_embed.simulator.numba_cache import compiled

@compiled
def double(values):
    values[0] *= 2
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Return a function that loads a kernel anew, as a fresh process does, and checks it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a_kernel.py").write_text(KERNEL)

    def run():
        values = np.ones(1)
        double = runpy.run_module("a_kernel", run_name=__name__)["double"]
        double(values)
        assert values[0] == 2
        return double

    run()
    return run


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_cut_file_in_the_cache_is_replaced(start, tmp_path, suffix, share):
    (path,) = tmp_path.rglob(f"*.{suffix}")
    size = int(share * path.stat().st_size)
    os.truncate(path, size)
    start()
    assert path.stat().st_size > size


def test_a_damaged_cache_that_cannot_be_cleared_is_left_out(start, tmp_path, monkeypatch):
    def refuse(*args, **kwargs):
        raise PermissionError

    (path,) = tmp_path.rglob("*.nbi")
    path.write_bytes(b"")
    monkeypatch.setattr(Path, "unlink", refuse)
    start()


def test_other_errors_of_a_kernel_are_shown(start):
    with pytest.raises(numba.TypingError):
        start()(1.0)


def test_the_cache_notices_a_change_to_the_code_that_kernels_share(tmp_path, monkeypatch):
    assert "simd.py" in [path.name for path in numba_cache._SHARED_SOURCES]
    shared = tmp_path / "shared.py"
    monkeypatch.setattr(numba_cache, "_SHARED_SOURCES", [shared])
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(tmp_path)
    source = KERNEL.replace("*= 2", "*= FACTOR")
    (tmp_path / "a_kernel.py").write_text(source)
    for factor in 2, 3:
        shared.write_text(f"FACTOR = {factor}")
        values, names = np.ones(1), {"FACTOR": runpy.run_path(str(shared))["FACTOR"]}
        runpy.run_module("a_kernel", names, run_name=__name__)["double"](values)
        assert values[0] == factor


UNCOMPILED = """
import numpy as np, pennylane as qml

def chain(t, rows):
    for k in range(4):
        qml.RY(rows[..., k], k)
    for k in range(3):
        qml.IsingXY(t[k], [k, k + 1])
        qml.CNOT([k, k + 1])
        qml.RX(t[k], k + 1)
    return qml.expval(qml.Z(3))

def dense(t, rows):
    qml.AngleEmbedding(rows, range(4))
    qml.BasicEntanglerLayers(qml.math.outer(t, np.arange(1.0, 7)), range(6))
    qml.Toffoli([0, 2, 4])
    return qml.expval(qml.Z(4) @ qml.Y(1))

t, rows = qml.numpy.array([0.3, 0.8, 1.9]), np.random.default_rng(0).normal(size=(3, 4))
for circuit in chain, dense:
    qnodes = [qml.QNode(circuit, qml.device(name)) for name in ("pqc_embed.tree", "default.qubit")]
    np.testing.assert_allclose(*(qnode(t, rows) for qnode in qnodes), atol=1e-12)
    np.testing.assert_allclose(*(qml.jacobian(qnode)(t, rows) for qnode in qnodes), atol=1e-12)

import pqc_embed as pe

ansatz, data = pe.Hierarchical(4), pe.Dataset(abs(rows) / 2, [0, 1, 1])
costs = [
    pe.cost_qnode(ansatz, data, device=name, diff_method="best", noise=pe.Depolarizing(0.9))
    for name in ("pqc_embed.tree", "default.mixed")
]
weights = ansatz.initial_weights(seed=0)
np.testing.assert_allclose(*(qml.grad(cost)(weights) for cost in costs), atol=1e-12)
"""


@pytest.mark.slow
def test_the_kernels_run_with_the_compiler_turned_off():
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", UNCOMPILED]
    subprocess.run(command, check=True, timeout=300, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot sync a folder")
def test_the_folder_is_synced_after_the_rename(tmp_path, monkeypatch):
    path, seen = tmp_path / "model.json", []
    monkeypatch.setattr(
        os, "fsync", lambda file: seen.append((stat.S_ISDIR(os.fstat(file).st_mode), path.exists()))
    )
    _storage.write(path, "model", {})
    assert seen == [(False, False), (True, True)]


LIMITED = """
import resource, psutil, pytest
import pqc_embed as pe

used = psutil.Process().memory_info()
for kind, size in [(resource.RLIMIT_AS, used.vms), (resource.RLIMIT_DATA, used.data)]:
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (size + 2**28, before[1]))
    with pytest.raises(MemoryError, match=r"22 qubits.*but 0.2\\d* GiB is free"):
        pe.model_qnode(pe.Hierarchical(22))
    resource.setrlimit(kind, before)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces these limits")
def test_the_memory_guard_sees_ulimit():
    subprocess.run([sys.executable, "-c", LIMITED], check=True, timeout=120)


@pytest.mark.parametrize("limited", ["", "job", "job/step"])
@pytest.mark.parametrize(
    ("controller", "limit", "use", "cache"),
    [
        ("", "memory.max", "memory.current", "inactive_file"),
        ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
    ],
)
def test_the_memory_guard_sees_what_a_container_uses(
    tmp_path, monkeypatch, limited, controller, limit, use, cache
):
    (tmp_path / "own").write_text(f"3:cpu:/\n0:{controller}:/job/step\n")
    (tmp_path / controller / "job/step").mkdir(parents=True)
    (tmp_path / controller / "job/step" / limit).write_text("max\n")
    for name, text in [(limit, "1000"), (use, "700"), ("memory.stat", f"anon 650\n{cache} 50")]:
        (tmp_path / controller / limited / name).write_text(text + "\n")
    monkeypatch.setattr(_checks, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(_checks, "_GROUPS", tmp_path)
    assert _checks.available_memory() == 350
