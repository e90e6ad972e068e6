"""The base class of the classifier and the regressor, which trains, evaluates and saves them.

An estimator trains one or more circuits, which share an ansatz and have their own weights. In a
signature that has `X` and `y`, `weights` means the sample weights, not a circuit's weights.
`single_pass` is True in `partial_fit`, and `fresh` is True unless training continues from an
earlier fit.
"""

import copy
import warnings
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from pennylane import QNode
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, check_X_y

from pqc_embed import _checks
from pqc_embed._types import Array, DeviceLike
from pqc_embed.chips.chip import Chip
from pqc_embed.chips.chip_layout import ChipLayout
from pqc_embed.circuits.ansatz import Ansatz, Hierarchical
from pqc_embed.circuits.dataset import Dataset
from pqc_embed.circuits.layouts import PlainLayout
from pqc_embed.circuits.tree_plot import Leaves, plot_layout
from pqc_embed.estimators import (
    circuit_signature,
    features,
    fine_tuning,
    heuristics,
    model_files,
    model_plot,
    tables,
)
from pqc_embed.estimators.diagnostics import warn_if_detail_is_lost, warn_if_noise_hides_signal
from pqc_embed.estimators.fitting import Fitter, Rows, State
from pqc_embed.estimators.parameters import calibration_of, check_shots, choose_ansatz, is_tuned
from pqc_embed.estimators.tuning import Tuning
from pqc_embed.frontend.builders import call_all, cost_qnode, model_qnode
from pqc_embed.frontend.capabilities import TREE
from pqc_embed.vendors.readers import is_chip, name_of, refresh

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# This maps each key of a model file to the fitted attribute that is stored under it. An estimator
# has only some of these attributes.
_FITTED = {
    "n_features": "n_features_in_",
    "feature_names": "feature_names_in_",
    "feature_bounds": "_bounds",
    "top_angle": "_top_angle",
    "scaled": "_scaled",
    "gap_shares": "_gap_shares",
    "columns": "_columns",
    "windows": "_windows",
    "tuned": "_tuned",
    "seed": "_seed",
    "rows_seen": "_rows_seen",
    "classes": "classes_",
    "class_weights": "_class_weights",
    "rare": "_rare",
    "target_bounds": "_target_bounds",
}


def _shape(ansatz: Hierarchical) -> tuple[object, ...]:
    """Return what must stay the same in a warm start, but for the code of the user's blocks."""
    names = (each if isinstance(each, str) else None for each in (ansatz.block, ansatz.pool))
    return ansatz.layout, *names, ansatz.shared, ansatz.classes


class EmbeddedEstimator(Tuning):
    """The training and the fitted state that both estimators share."""

    _signature_rows: Array | None = None
    # These are the gates that the user's functions gave when the weights were last trained.
    _fitted_gates: dict[str, circuit_signature.Gates] | None = None
    # These are the positions of the circuits that have a rare class, if the model treats them so.
    _rare: tuple[int, ...] = ()

    @property
    def _device(self) -> DeviceLike | Chip:
        """The device to run on. The default simulates the chip that the model was fitted for."""
        is_default = isinstance(self.device, str) and self.device == TREE
        return self._calibration if is_default and self._calibration else self.device

    def _cost_name(self) -> str:
        raise NotImplementedError

    def _learn_targets(
        self, y: Array, weights: Array, fresh: bool, single_pass: bool, classes: ArrayLike | None
    ) -> int:
        """Check `y`, store what is needed to encode it, and return the number of circuits."""
        raise NotImplementedError

    def _rows(self, rows: Rows, circuit: int) -> Rows:
        """Return the rows that one circuit learns from, with labels in [0, 1]."""
        raise NotImplementedError

    def _purpose(self, circuit: int) -> str:
        """Return what a circuit does, for the title of its plot."""
        return "Regression"

    def _find_rare(self, y: Array, weights: Array) -> tuple[int, ...]:
        """Return the positions of the circuits that have a rare class."""
        return ()

    def _n_outputs(self) -> int:
        """Return the number of classes in a joint multi-class circuit, or 1 for any other."""
        return 1

    def _target_columns(self, y: Array) -> Array:
        """Return the numbers whose means stand for a category, in one column or more."""
        return self._numeric_targets(y)[:, None]

    def _start(
        self, ansatz: Ansatz, n_circuits: int, X: Array, y: Array, weights: Array, stream: bool
    ) -> None:
        """Begin a fresh fit: choose the scaling and the votes, and draw the initial weights."""
        state = self.random_state
        source = state.randint(2**31) if isinstance(state, np.random.RandomState) else state
        rng = _checks.generator(source, "random_state")
        self.ansatz_, self._seed, self._tuned = ansatz, int(rng.integers(2**31)), is_tuned(self)
        self._start_scaling(X, y, weights, rng)
        if self._tuned and isinstance(ansatz, Hierarchical):
            votes = self._tune(X, y, weights, stream, rng)
            self.ansatz_ = replace(ansatz, votes=votes) if self.votes == "auto" else ansatz
        is_usual = stream or self._calibration or not self._tuned
        self._rare = () if is_usual else self._find_rare(y[weights > 0], weights[weights > 0])
        starts = [np.array(ansatz.initial_weights(rng)) for _ in range(n_circuits)]
        self._states = [State(start, {}, np.zeros(0)) for start in starts]
        self._rows_seen, self._signature_rows = 0, self._choose_signature_rows(X[weights > 0])

    def _choose_signature_rows(self, X: Array) -> Array | None:
        """Return the rows for the circuit signature, or None if no circuit is the user's code."""
        if not self._circuits.own():
            return None
        if self._whole_rows and not self._scaled:
            # The user's code gets the rows unscaled and may accept only some, such as unit vectors.
            # Random rows could be invalid, so the signature uses training rows.
            return X[np.linspace(0, len(X) - 1, circuit_signature.N_ROWS).astype(int)]
        return circuit_signature.random_rows(len(self._columns), self._top_angle)

    @property
    def _circuits(self) -> circuit_signature.Circuits:
        return circuit_signature.Circuits(self.ansatz_, self._feature_map)

    def _remember_gates(self) -> None:
        rows = self._signature_rows
        self._fitted_gates = None if rows is None else self._circuits.steady_gates(rows)

    def _warn_if_redefined(self, stacklevel: int = 3) -> bool:
        """Warn if the user's functions have changed since training, and return whether so."""
        if not self._fitted_gates or self._signature_rows is None:
            return False
        now = self._circuits.gates(self._signature_rows)
        changed = [name for name, old in self._fitted_gates.items() if not old.matches(now[name])]
        if changed:
            warnings.warn(
                f"`{'` and `'.join(changed)}` must give the gates that the model was fitted with, "
                "but now gives others, which the weights may not suit. A function or a value that "
                "it uses has changed. Restore that, or fit again.",
                stacklevel=stacklevel,
            )
        return bool(changed)

    def _signature(self) -> circuit_signature.Signature | None:
        if self._signature_rows is None:
            return None
        return circuit_signature.take(
            self._circuits, self.device, self._states[0].weights, self._signature_rows
        )

    def _asked_ansatz(self, fresh: bool) -> Ansatz:
        """Return the ansatz that the parameters ask for. A fitted tree stays where it is."""
        fitted = None if fresh else getattr(self.ansatz_, "layout", None)
        # A newer calibration would grow another tree, which the weights would not fit.
        same_chip = (
            is_chip(self.layout)
            and isinstance(fitted, ChipLayout)
            and fitted.is_for(name_of(self.layout))
        )
        return choose_ansatz(
            self, self._n_features, self._n_outputs(), fitted if same_chip else None
        )

    def _can_continue(self, ansatz: Ansatz) -> bool:
        """Return whether `ansatz` and the `feature_map` parameter match the fitted circuit."""
        fitted = self._circuits
        asked, old = circuit_signature.Circuits(ansatz, self.feature_map), self.ansatz_
        if asked.own() != fitted.own():
            return False
        if isinstance(ansatz, Hierarchical) and isinstance(old, Hierarchical):
            any_width = (
                self.qubits_per_feature == "auto" and self.ansatz is None and not asked.own()
            )
            width = any_width or ansatz.n_qubits == old.n_qubits
            votes = (self.votes == "auto" and self.ansatz is None) or ansatz.votes == old.votes
            if not (width and votes) or _shape(ansatz) != _shape(old):
                return False
        # A function that was pickled, or defined again, does not compare equal to the fitted one.
        # In that case the circuit signature decides, by comparing what the two compute.
        return (
            asked == fitted
            or not (signature := self._signature())
            or not signature.difference(asked)
        )

    def _check_can_continue(self, ansatz: Ansatz) -> None:
        if self.scale != self._scaled:
            raise ValueError(
                f"`scale` must stay {self._scaled} for training to go on, got {self.scale}. "
                "Set it back, or fit with warm_start=False."
            )
        if not self._can_continue(ansatz):
            old, new = (
                "" if each is None else f" with `feature_map` {each!r}"
                for each in (self._feature_map, self.feature_map)
            )
            raise ValueError(
                f"Training can go on only with the fitted circuit, {self.ansatz_}{old}, but the "
                f"parameters now give {ansatz}{new}. Set them back, or fit with warm_start=False."
            )

    def _weighted_rows(self, X: Array, y: Array, weights: Array) -> Rows:
        kept = weights > 0
        return Rows(self._angles(X[kept]), y[kept], weights[kept])

    def _validate(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None, reset: bool
    ) -> tuple[tables.Table, Array, Array]:
        table = tables.read(self, X, reset)
        _, targets = check_X_y(np.zeros((len(table), 1)), tables.plain_labels(y), estimator=self)
        return table, targets, _checks.row_weights(sample_weight, len(table))

    def _training_features(
        self, table: tables.Table, y: Array, weights: Array, fresh: bool, stream: bool = False
    ) -> Array:
        kept = weights > 0
        targets = self._target_columns(y[kept])
        if fresh:
            self._learn_encoding(table, kept, targets, stream)
        encoded = self._table_encoding(table, (kept, targets))
        if fresh:
            self._gap_shares = self._table_encoding.gap_shares(table, kept)
        return encoded

    def _fitter(self, single_pass: bool, tol_divisor: float = 1) -> Fitter:
        options = {name: getattr(self, name) for name in heuristics.CIRCUIT_OPTIONS}
        options |= {"shots": self._shots, "device": self._device}
        max_iter = _checks.integer("max_iter", self.max_iter)
        n_qubits = self.ansatz_.n_qubits if self._whole_rows else None
        return Fitter(
            # The QNodes of all minibatches share one set of recordings of a user's circuit.
            self.ansatz_.with_recordings(),
            partial(cost_qnode, cost=self._cost_name(), reuse=self.reuse, **options),
            partial(Dataset, feature_map=self._feature_map, n_qubits=n_qubits),
            self._spread,
            self.optimizer,
            self.learning_rate,
            None if self.batch_size == "auto" else _checks.integer("batch_size", self.batch_size),
            None if single_pass else max_iter,
            _checks.number("tol", self.tol, 0, 1) / tol_divisor,
            self._shots_per_circuit(),
            self._tuned,
        )

    def _shots_per_circuit(self) -> int | None:
        if self.max_shots is None:
            return None
        return _checks.integer("max_shots", self.max_shots) // len(self._states)

    def _train(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        single_pass: bool,
        classes: ArrayLike | None = None,
    ) -> None:
        fresh = not (hasattr(self, "_states") and (single_pass or self.warm_start))
        before, initial_states = dict(vars(self)), None
        try:
            table, y, weights = self._validate(X, y, sample_weight, reset=fresh)
            _checks.instance("scale", self.scale, bool | np.bool_, "Pass True or False.")
            n_circuits = self._learn_targets(y, weights, fresh, single_pass, classes)
            check_shots(self, n_circuits, fresh)
            X = self._training_features(table, y, weights, fresh, single_pass)
            refresh(self.layout)
            ansatz, fitted = self._asked_ansatz(fresh), None if fresh else self._calibration
            newest = calibration_of(self)
            self._calibration = (
                fine_tuning.carried_over(newest, fitted) if newest and fitted else newest
            )
            if fresh:
                self._start(ansatz, n_circuits, X, y, weights, single_pass)
            else:
                self._check_can_continue(ansatz)
                warn_if_detail_is_lost(self._table_encoding, self._gap_shares, table, training=True)
                if heuristics.may_widen(len(X), self._rows_seen):
                    self._bounds = features.widest(self._bounds, self._ranges(X, y, weights))
            if fresh or self._warn_if_redefined(stacklevel=4):
                self._remember_gates()
            rows, start = self._weighted_rows(X, y, weights), self.weights_
            jobs = (
                (state, self._rows(rows, k), [self._seed, k], fresh and k in self._rare)
                for k, state in enumerate(self._states)
            )
            warn_if_noise_hides_signal(self.ansatz_, self.noise)
            few = heuristics.FEW_ROWS_ON_CHIP if self._calibration else heuristics.FEW_ROWS
            n_rows = (
                len(self._distinct_rows(self._angles(X), y, weights)[0]) if self._tuned else few
            )
            fitter = self._fitter(single_pass, min(1, n_rows / few))
            n_jobs = getattr(self, "n_jobs", None)
            initial_states, self._states = self._states, list(self._states)
            converged = fitter.fit_all(jobs, self._states, n_jobs, self.verbose)
            self._rows_seen += len(rows.labels) if single_pass else heuristics.MANY_ROWS
        except BaseException as error:
            self._recover(error, before, initial_states)
            raise
        if fresh and converged and not single_pass and np.abs(self.weights_ - start).max() < 1e-3:
            more = "" if self.max_shots is None else "more `max_shots`, "
            warnings.warn(
                f"Training could not move: the gradient is almost zero. Use {more}less `noise`, "
                "fewer qubits, block='general', or a higher `learning_rate`.",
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

    def _recover(
        self, error: BaseException, before: dict[str, object], initial_states: list[State] | None
    ) -> None:
        """Decide what the estimator keeps when a fit raises `error`.

        After Ctrl-C it keeps the finished steps, if there are any. Otherwise its attributes go back
        to `before`, and a copy with any finished steps is attached to the error.
        """
        pairs = zip(initial_states, self._states, strict=True) if initial_states else ()
        took_steps = any(len(new.costs) > len(old.costs) for old, new in pairs)
        if took_steps and isinstance(error, KeyboardInterrupt):
            warnings.warn(
                "The fit was interrupted, and the estimator holds the work so far. To go on, use "
                "set_params(warm_start=True) and fit again.",
                stacklevel=4,
            )
            return
        if took_steps:
            error.estimator = copy.copy(self)  # type: ignore[attr-defined]
            error.add_note("The finished steps are in this error's `estimator`, for `warm_start`.")
        self.__dict__ = before

    def fine_tune(
        self, X: ArrayLike, y: ArrayLike, *, max_shots: int, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Learn how `device` differs from its calibration, and train on against that.

        The model must have been fitted with a chip as its `layout`. The device runs short circuits
        on the tree's couplers, at most `max_shots` times in all, and in one job where it can. The
        training is with Adam on our simulator, so pass all the training rows. The model and its
        file keep the correction, which the default device simulates from then on.
        """
        check_is_fitted(self)
        max_shots, layout = (
            _checks.integer("max_shots", max_shots),
            getattr(self.ansatz_, "layout", None),
        )
        if self._calibration is None or not isinstance(layout, ChipLayout):
            raise ValueError(
                "`fine_tune` needs a model that was fitted under a chip's calibration, got one "
                "that was not. Fit with layout=chip, and no `ansatz`."
            )
        settings = fine_tuning.ON_SIMULATOR | {"layout": self._calibration}
        with warnings.catch_warnings(action="ignore"):  # Bad rows must fail before a job is paid.
            copy.copy(self).set_params(**settings, max_iter=1)._train(X, y, sample_weight, False)
        rng = np.random.default_rng([self._seed, self.n_iter_, max_shots])
        self._calibration = fine_tuning.learned(
            self._calibration, layout, self.device, max_shots, rng
        )
        given = {name: getattr(self, name) for name in settings}
        # The optimizer's memory is of the old cost.
        self._states = [state._replace(memory={}) for state in self._states]
        try:
            self.set_params(**settings | {"layout": self._calibration})
            self._train(X, y, sample_weight, single_pass=False)
        finally:
            self.set_params(**given)
        return self

    def _evaluate(self, qnodes: list[QNode], angles: Array) -> Array:
        """Return an array with an entry for each pair of QNode and circuit, and for each row."""
        self._warn_if_redefined(stacklevel=4)
        warn_if_noise_hides_signal(self.ansatz_, self.noise)
        widest = max(len(self._columns), len(self._landmarks.points) if self._landmarks else 0)
        size = max(1, heuristics.VALUES_PER_CALL // widest)
        parts = (self._spread(angles[k : k + size]) for k in range(0, len(angles), size))
        pairs = [(qnode, state.weights) for qnode in qnodes for state in self._states]
        return np.concatenate([call_all([(*pair, part) for pair in pairs]) for part in parts], 1)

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

    def model_qnode(self) -> QNode:
        """Return the QNode that predicts. Call it with a row of `weights_` and `angles(X)`."""
        check_is_fitted(self)
        self._warn_if_redefined()
        return self._model_qnode()

    def _model_qnode(self) -> QNode:
        options = self._device, self._prediction_shots(self.ansatz_.votes), self.noise, self._seed
        return model_qnode(self.ansatz_, *options, feature_map=self._feature_map, reuse=self.reuse)

    def _check_circuit(self, circuit: int) -> None:
        check_is_fitted(self)
        if _checks.integer("circuit", circuit, 0) >= len(self._states):
            raise ValueError(
                f"`circuit` must be below {len(self._states)}, got {circuit}. Count from 0."
            )

    def cost_qnode(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        circuit: int = 0,
    ) -> QNode:
        """Return the cost that `weights_[circuit]` minimises, on these rows."""
        self._check_circuit(circuit)
        self._warn_if_redefined()
        table, y, weights = self._validate(X, y, sample_weight, reset=False)
        rows = self._weighted_rows(self._training_features(table, y, weights, False), y, weights)
        rows = self._rows(rows._replace(angles=self._spread(rows.angles)), circuit)
        if not len(rows.labels):
            raise ValueError(
                f"`y` must hold one of the two classes of circuit {circuit}, but it has neither. "
                "Choose another `circuit`."
            )
        fitter = self._fitter(False)
        return fitter.make_cost(self.ansatz_, fitter.make_data(*rows), seed=self._seed)

    def plot(self, ax: "Axes | None" = None, *, circuit: int = 0) -> "Axes":
        """Draw the tree of `weights_[circuit]`, with its leaves coloured by column.

        The bar below a leaf shows how steeply the output follows that qubit's angle, on random rows
        within the training range. A tree that was grown on a chip is drawn on the chip's map.
        With landmarks, every leaf takes all the columns, and they share one colour.

        Returns the Matplotlib axes.
        """
        self._check_circuit(circuit)
        if not isinstance(ansatz := self.ansatz_, Hierarchical):
            raise ValueError(
                f"`plot` needs a Hierarchical ansatz, got {ansatz}. Draw this one with "
                "qml.draw_mpl(model.model_qnode())(model.weights_[0], model.angles(X)[0])."
            )
        # A feature map may take any column to any qubit.
        leaves = None if self._whole_rows else self._leaves(ansatz, self._states[circuit].weights)
        ax = plot_layout(ansatz.n_qubits, cast(PlainLayout, ansatz.layout), ax, leaves)
        votes = f", {ansatz.votes} votes" * (ansatz.votes > 1)
        ax.set_title(f"{self._purpose(circuit)}: {ax.get_title()}{votes}")
        return ax

    def _leaves(self, ansatz: Hierarchical, weights: Array) -> Leaves:
        shape = model_plot.N_ROWS, self._n_features
        angles = self._spread(np.random.default_rng(0).uniform(0, self._top_angle, shape))
        slopes = model_plot.slopes(ansatz, weights, angles)
        if self._landmarks:
            return model_plot.leaves(["all columns, by landmarks"], 0 * self._columns, slopes)
        names = [f"column {k}" for k in range(self.n_features_in_)]
        columns = self._table_encoding.column_of_feature[self._columns]
        return model_plot.leaves(getattr(self, "feature_names_in_", names), columns, slopes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fitted model to a JSON file, which `pe.load` reads."""
        check_is_fitted(self)
        self._warn_if_redefined()
        kind = next(k for k in type(self).__mro__ if EmbeddedEstimator in k.__bases__)
        fitted = {key: getattr(self, name) for key, name in _FITTED.items() if hasattr(self, name)}
        fitted["calibration"] = self._calibration and self._calibration.as_data()
        fitted["landmarks"] = self._landmarks and asdict(self._landmarks)
        fitted["encoders"] = self._table_encoding.as_data()
        model_files.save(self, kind, self.ansatz_, self._states, self._signature(), fitted, path)


def restore(
    model: EmbeddedEstimator,
    content: model_files.Content,
    signature: circuit_signature.Signature | None,
    given: Ansatz | None,
) -> None:
    """Copy the fitted state from a file's `content` into `model`.

    `model` is a new estimator, whose parameters already hold the user's feature map, if it has one.
    `given` is the fitted ansatz, if that holds the user's code.
    """
    model.ansatz_, model._states = model_files.checked_circuits(content, signature, given)
    model._feature_map, model._signature_rows = (
        model.feature_map,
        signature.rows if signature else None,
    )
    model._table_encoding = model_files.checked_encoding(content)
    model._landmarks = model_files.checked_landmarks(content)
    model._calibration = model_files.checked_calibration(content, model.ansatz_)
    model.__dict__.update({name: content[key] for key, name in _FITTED.items() if key in content})
    model._remember_gates()
