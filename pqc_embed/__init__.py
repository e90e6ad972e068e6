"""Quantum machine learning with the cost and the dataset inside the circuit.

The names in `__all__` are the public interface. Every submodule is private.
"""

from pqc_embed import _display
from pqc_embed.analysis.amplitude import estimate_cost
from pqc_embed.analysis.comparison import compare_gradients
from pqc_embed.analysis.helstrom_bound import cost_floor
from pqc_embed.analysis.race import compare_training
from pqc_embed.circuits.ansatz import CustomAnsatz, Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.estimators.classifier import EmbeddedClassifier
from pqc_embed.estimators.regressor import EmbeddedRegressor
from pqc_embed.experiments.benchmark import benchmark
from pqc_embed.frontend.builders import cost_qnode, model_qnode
from pqc_embed.frontend.export import to_qiskit
from pqc_embed.frontend.reuse_transform import reuse_qubits
from pqc_embed.gradients.hadamard import hadamard_test
from pqc_embed.loading import load
from pqc_embed.training.budget import budget
from pqc_embed.training.loop import train

__version__ = "0.1.0"

__all__ = [
    "CustomAnsatz",
    "Dataset",
    "Depolarizing",
    "EmbeddedClassifier",
    "EmbeddedRegressor",
    "Hierarchical",
    "benchmark",
    "budget",
    "compare_gradients",
    "compare_training",
    "cost_floor",
    "cost_qnode",
    "estimate_cost",
    "hadamard_test",
    "load",
    "model_qnode",
    "reuse_qubits",
    "to_qiskit",
    "train",
]

for _name in __all__:
    _display.hide_annotations(globals()[_name])


def __dir__() -> list[str]:
    return [*__all__, *(name for name in globals() if name.startswith("__"))]
