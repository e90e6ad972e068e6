from itertools import count

import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose

from pqc_embed.cli import main
from pqc_embed.training.optimizers import Stepper


@pytest.mark.parametrize(
    "flags", [[], ["--classes", "0", "2", "--cost", "fredkin", "--encoding", "indexed"]]
)
def test_train(tmp_path, capsys, flags):
    assert main(["train", "--steps", "2", "--output", str(tmp_path), *flags]) == 0
    assert "test accuracy" in capsys.readouterr().out
    curves = pd.read_csv(tmp_path / "train.csv").pivot(index="step", columns="method")
    assert_allclose(curves["cost"]["hadamard-test"], curves["cost"]["parameter-shift"], atol=1e-6)
    assert curves["circuits"].iloc[-1].tolist() == [45, 87]
    assert (tmp_path / "train.png").stat().st_size > 1000


@pytest.mark.slow
def test_reproduce(tmp_path):
    assert main(["reproduce", "--steps", "2", "--output", str(tmp_path)]) == 0
    xor = pd.read_csv(tmp_path / "xor.csv").groupby(["cost_function", "encoding"])["cost"].first()
    assert_allclose(xor["cnot"], 2 * xor["fredkin"])
    assert set(pd.read_csv(tmp_path / "iris.csv")["classes"]) == {"0-1", "1-2", "0-2"}


@pytest.mark.parametrize(
    "flags", [["--classes", "1", "1"], ["--device", "nope"], ["--methods", "x"], ["--seed", "-1"]]
)
def test_bad_flags_get_one_line(tmp_path, capsys, flags):
    assert main(["train", "--output", str(tmp_path), *flags]) == 2
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.slow
def test_compare(tmp_path):
    assert main(["compare", "--repeats", "3", "--lam", "0.99", "--output", str(tmp_path)]) == 0
    circuits = pd.read_csv(tmp_path / "compare.csv")["circuits"]
    assert circuits.tolist() == [21, 42, 21, 42, 2, 4200, 21]


@pytest.mark.slow
def test_compare_training(tmp_path, capsys):
    flags = ["--shots", "300", "--repeats", "1", "--methods", "hadamard-joint"]
    assert main(["compare", "--training", *flags, "--output", str(tmp_path)]) == 0
    assert "adam, hadamard-joint" in capsys.readouterr().out
    last = pd.read_csv(tmp_path / "compare_training.csv").groupby("optimizer").last()
    assert len(last) == 4 and last["circuits"]["adam"] == 1 + 22 * (299 // 22)


def test_train_with_the_joint_readout(tmp_path):
    flags = ["--steps", "2", "--methods", "hadamard-joint", "best"]
    assert main(["train", *flags, "--output", str(tmp_path)]) == 0
    costs = pd.read_csv(tmp_path / "train.csv").pivot(index="step", columns="method")["cost"]
    assert_allclose(costs["hadamard-joint"], costs["best"], atol=1e-6)


@pytest.fixture
def ctrl_c_in_step_3(monkeypatch):
    begin, calls = Stepper.begin, count()

    def interrupted(self, *args):
        if next(calls) == 3:
            raise KeyboardInterrupt
        return begin(self, *args)

    monkeypatch.setattr(Stepper, "begin", interrupted)


def test_ctrl_c_saves_the_run_and_exits_130(tmp_path, ctrl_c_in_step_3):
    with pytest.warns(UserWarning, match="interrupted after 2 of 150 steps"):
        assert main(["train", "--output", str(tmp_path)]) == 130
    assert pd.read_csv(tmp_path / "train.csv")["step"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("experiment", ["xor", "iris", "noise"])
def test_ctrl_c_ends_an_experiment(tmp_path, ctrl_c_in_step_3, experiment):
    with parallel_config("sequential"):
        assert main(["reproduce", experiment, "--steps", "5", "--output", str(tmp_path)]) == 130
    assert not list(tmp_path.iterdir())
