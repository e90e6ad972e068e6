"""What the classifier and the regressor share."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, Self

import numpy as np
from joblib import Parallel
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from pqc_embed import _checks
from pqc_embed._checks import Array
from pqc_embed._display import progress_bar
from pqc_embed._pickling import Packed, Task, duplicate
from pqc_embed.circuits.ansatz import Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.estimators import features, files
from pqc_embed.estimators.fitting import Fitter, Rows, State
from pqc_embed.execution.capabilities import TREE
from pqc_embed.qnodes import cost_qnode, model_qnode

_WIDTH = 384  # "auto" repeats the features to fill about this many qubits,
_MOST_REPEATS = 24  # but no more often than this.
# Unless these are at their defaults, width would be slow or would lose the gradient.
_NEEDED_FOR_WIDTH = (
    "layout",
    "block",
    "encoding",
    "device",
    "diff_method",
    "shots",
    "noise",
    "optimizer",
)
WIDE = 32  # Past this many qubits, the features are shuffled.
# Later training widens the scaling, unless its batch is too small to show outliers and the
# scaling already rests on many rows.
_SMALL_BATCH, _MANY_ROWS = 20, 1000
_VALUES_PER_CALL = 2**22
_PLAIN = (str, type(None))
_PENNYLANE_OBJECTS = ("device", "diff_method", "noise")


@dataclass(eq=False, repr=False, kw_only=True)
class EmbeddedEstimator(BaseEstimator):
    qubits_per_feature: int | str = "auto"
    layout: str = "tree"
    block: str = "general"
    encoding: str = "mixed"
    image_shape: tuple[int, ...] | None = None
    device: Any = TREE
    diff_method: Any = "best"
    shots: int | None = None
    noise: Any = None
    optimizer: Any = "adam"
    learning_rate: float = 0.04
    batch_size: int = 256
    max_iter: int = 2000
    tol: float = 0.02
    warm_start: bool = False
    verbose: bool = False
    random_state: Any = None

    def _objects(self) -> dict[str, object]:
        """Return the parameters that plain pickling and copying may fail on."""
        found = {name: getattr(self, name) for name in _PENNYLANE_OBJECTS}
        return {name: value for name, value in found.items() if not isinstance(value, _PLAIN)}

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {k: Packed(v) for k, v in self._objects().items()}

    def __setstate__(self, state: dict[str, object]) -> None:
        # `copy.copy` hands the state over without pickling it.
        super().__setstate__({k: v.value if isinstance(v, Packed) else v for k, v in state.items()})

    def __sklearn_clone__(self) -> Self:
        objects, plain = self._objects(), copy.copy(self)
        plain.set_params(**dict.fromkeys(objects))
        return BaseEstimator.__sklearn_clone__(plain).set_params(**duplicate(objects))

    def _is_default(self, name: str) -> bool:
        value = getattr(self, name)  # A NoiseModel raises when it is compared with None.
        return isinstance(value, _PLAIN) and value == getattr(EmbeddedEstimator, name)

    def _cost_name(self) -> str:
        raise NotImplementedError

    def _learn_targets(self, y: Array, weights: Array, fresh: bool, **options: Any) -> int:
        """Check `y`, keep what is needed to encode it, and return the number of circuits."""
        raise NotImplementedError

    def _rows(self, rows: Rows, circuit: int) -> Rows:
        """Return the rows that one circuit learns from, with labels in [0, 1]."""
        raise NotImplementedError

    def _choose_top_angle(self, n_qubits: int) -> float:
        return np.pi / 2

    def _choose_ansatz(self) -> Hierarchical:
        if isinstance(self.qubits_per_feature, str) and self.qubits_per_feature != "auto":
            raise ValueError(
                f"`qubits_per_feature` must be 'auto' or an integer, got "
                f"{self.qubits_per_feature!r}. Pass one of those."
            )
        if self.qubits_per_feature != "auto":
            repeats = _checks.integer("qubits_per_feature", self.qubits_per_feature)
        elif all(self._is_default(name) for name in _NEEDED_FOR_WIDTH):
            repeats = int(np.clip(_WIDTH // self.n_features_in_, 1, _MOST_REPEATS))
        else:
            repeats = 1
        return Hierarchical(self.n_features_in_ * repeats, self.layout, self.block)

    def _choose_columns(self, n_qubits: int, rng: np.random.Generator) -> Array:
        """Return the feature that each qubit takes."""
        n, repeats = self.n_features_in_, n_qubits // self.n_features_in_
        if self.image_shape is not None:
            return np.tile(features.pixel_order(self.image_shape, n), repeats)
        # A subtree passes on one qubit. Shuffled, each has its share of the telling features.
        order = rng.permutation if n_qubits > WIDE else np.arange
        return np.concatenate([order(n) for _ in range(repeats)])

    def _start(self, ansatz: Hierarchical, n_circuits: int) -> None:
        state = self.random_state
        source = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        rng = _checks.generator(source, "random_state")
        self.ansatz_, self._seed = ansatz, int(rng.integers(2**31))
        self._columns = self._choose_columns(ansatz.n_qubits, rng)
        self._top_angle = self._choose_top_angle(ansatz.n_qubits)
        starts = [np.array(ansatz.initial_weights(rng)) for _ in range(n_circuits)]
        self._states = [State(weights, {}, np.zeros(0)) for weights in starts]

    def _continues(self, ansatz: Hierarchical) -> bool:
        fitted = self.ansatz_
        width = self.qubits_per_feature == "auto" or ansatz.n_qubits == fitted.n_qubits
        return width and (ansatz.layout, ansatz.block) == (fitted.layout, fitted.block)

    def _may_widen(self, n_rows: int) -> bool:
        return n_rows >= _SMALL_BATCH or self._rows_seen < _MANY_ROWS

    def _ranges(self, X: Array, y: Array, weights: Array) -> Array:
        if self.image_shape is None:
            # Class by class, or a rare class that lies apart would be taken for outliers.
            groups: list[Any] = (
                [y == k for k in np.unique(y[weights > 0])]
                if is_classifier(self)
                else [slice(None)]
            )
            return features.widest(*(features.usual_range(X[g], weights[g]) for g in groups))
        # One range for all pixels keeps a faint one faint.
        return np.tile([[X[weights > 0].min()], [X[weights > 0].max()]], X.shape[1])

    def _first_ranges(self, X: Array, y: Array, weights: Array) -> Array:
        bounds = self._ranges(X, y, weights)
        unit = features.to_unit(X[weights > 0], bounds)
        features.warn_if_squeezed("X", unit if self.image_shape is None else unit.reshape(-1, 1))
        return bounds

    def _angles(self, X: Array) -> Array:
        return self._top_angle * features.to_unit(X, self._bounds)

    def _validate(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Any, Array]:
        features.check_frame(X)
        X, y = validate_data(self, X, features.plain_labels(y), reset=reset, dtype=np.float64)
        weights = _checks.row_weights(sample_weight, len(X))
        return X, y, weights

    @contextmanager
    def _unchanged_on_error(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise

    def _fitter(self, single_pass: bool) -> Fitter:
        options = {
            k: getattr(self, k) for k in ("encoding", "device", "diff_method", "shots", "noise")
        }
        max_iter = _checks.integer("max_iter", self.max_iter)
        return Fitter(
            partial(cost_qnode, self.ansatz_, cost=self._cost_name(), **options),
            self._columns,
            self.optimizer,
            self.learning_rate,
            _checks.integer("batch_size", self.batch_size),
            None if single_pass else max_iter,
            _checks.number("tol", self.tol, 0, 1),
        )

    def _train(self, X: Any, y: Any, sample_weight: Any, single_pass: bool, **options: Any) -> None:
        fresh = not (hasattr(self, "_states") and (single_pass or self.warm_start))
        with self._unchanged_on_error():
            X, y, weights = self._validate(X, y, sample_weight, reset=fresh)
            ansatz = self._choose_ansatz()
            n_circuits = self._learn_targets(y, weights, fresh, single_pass=single_pass, **options)
            if fresh:
                self._start(ansatz, n_circuits)
                self._bounds, self._rows_seen = self._first_ranges(X, y, weights), 0
            elif not self._continues(ansatz):
                raise ValueError(
                    f"Training can go on only with the fitted circuit, {self.ansatz_}, but the "
                    f"parameters now give {ansatz}. Set them back, or fit with warm_start=False."
                )
            elif self._may_widen(len(X)):
                self._bounds = features.widest(self._bounds, self._ranges(X, y, weights))
            kept = weights > 0
            rows = Rows(self._angles(X[kept]), y[kept], weights[kept])
            start = self.weights_
            converged = self._train_circuits(rows, self._fitter(single_pass))
            self._rows_seen += len(rows.labels) if single_pass else _MANY_ROWS
        if fresh and converged and not single_pass and np.abs(self.weights_ - start).max() < 1e-3:
            warnings.warn(
                "Training could not move: the gradient is almost zero. Use less `noise`, fewer "
                "qubits, block='general', or a higher `learning_rate`.",
                ConvergenceWarning,
                stacklevel=3,
            )
        if not (converged or single_pass):
            warnings.warn(
                f"The cost had not levelled off after max_iter={self.max_iter} steps. "
                "Raise `max_iter` or `tol`.",
                ConvergenceWarning,
                stacklevel=3,
            )

    def _train_circuits(self, rows: Rows, fitter: Fitter) -> bool:
        jobs = (
            (state, self._rows(rows, k), [self._seed, k]) for k, state in enumerate(self._states)
        )
        if len(self._states) == 1:
            with progress_bar(None, 0, bool(self.verbose)) as bar:
                results = [fitter(*job, bar) for job in jobs]
        else:
            n_jobs = getattr(self, "n_jobs", None)
            parallel, fit = Parallel(n_jobs, return_as="generator"), Task(fitter).delayed(n_jobs)
            results = []
            with progress_bar(len(self._states), 0, bool(self.verbose), "circuit") as bar:
                for result in parallel(fit(*job) for job in jobs):
                    results.append(result)
                    bar.update()
        self._states = [state for state, _ in results]
        return all(converged for _, converged in results)

    def _features(self, X: Any) -> Array:
        check_is_fitted(self)
        features.check_frame(X)
        return self._angles(validate_data(self, X, reset=False, dtype=np.float64))

    def _evaluate(self, qnode: Any, angles: Array) -> Array:
        """Return the QNode's value for each circuit and row."""
        size = max(1, _VALUES_PER_CALL // len(self._columns))
        parts = (
            angles[start : start + size, self._columns] for start in range(0, len(angles), size)
        )
        return np.hstack([[qnode(state.weights, part) for state in self._states] for part in parts])

    @property
    def weights_(self) -> Array:
        check_is_fitted(self)
        return np.array([state.weights for state in self._states])

    @property
    def n_iter_(self) -> int:
        check_is_fitted(self)
        return max(len(state.costs) for state in self._states)

    @property
    def loss_curve_(self) -> Array:
        steps = self.n_iter_
        curves = [state.costs for state in self._states if len(state.costs)]
        return np.mean([np.pad(c, (0, steps - len(c)), "edge") for c in curves], axis=0)

    def angles(self, X: Any) -> Array:
        """Return the angle of each qubit for each row, as the QNodes take them."""
        return self._features(X)[:, self._columns]

    def model_qnode(self) -> Any:
        """Return the QNode that predicts. Call it with a row of `weights_` and `angles(X)`."""
        check_is_fitted(self)
        return model_qnode(self.ansatz_, self.device, self.shots, self.noise, self._seed)

    def cost_qnode(self, X: Any, y: Any, sample_weight: Any = None, *, circuit: int = 0) -> Any:
        """Return the cost that `weights_[circuit]` minimises, on these rows."""
        check_is_fitted(self)
        if _checks.integer("circuit", circuit, 0) >= len(self._states):
            raise ValueError(
                f"`circuit` must be below {len(self._states)}, got {circuit}. Count from 0."
            )
        X, y, weights = self._validate(X, y, sample_weight, reset=False)
        kept = weights > 0
        rows = self._rows(
            Rows(self._angles(X[kept])[:, self._columns], y[kept], weights[kept]), circuit
        )
        if not len(rows.labels):
            raise ValueError(
                f"`y` must hold one of the two classes of circuit {circuit}, but it has neither. "
                "Choose another `circuit`."
            )
        return self._fitter(False).make_cost(Dataset(*rows), seed=self._seed)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to a JSON file, which `pe.load` reads."""
        check_is_fitted(self)
        kind = next(k for k in type(self).__mro__ if EmbeddedEstimator in k.__bases__)
        files.save(self, kind, path)
