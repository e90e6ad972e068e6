"""Every gate and template that PennyLane exports, and how to draw one.

A recipe takes a `Draw` and four wires. `d.angles(*shape)` gives numbers that depend on the
circuit's argument, and have a leading batch axis if this gate was chosen to get one.
"""

import inspect

import numpy as np
import pennylane as qml
from pennylane.operation import CV, Channel, Operator
from scipy.stats import unitary_group

m = qml.math


def gate_classes():
    kinds = [k for space in (qml, qml.templates) for k in vars(space).values()]
    found = {k.__name__: k for k in kinds if inspect.isclass(k) and issubclass(k, Operator)}
    return {
        name: kind
        for name, kind in sorted(found.items())
        if (kind is qml.I or not issubclass(kind, CV)) and "qutrit" not in kind.__module__
    }


LEFT_OUT = {
    **dict.fromkeys(
        ["CVNeuralNetLayers", "DisplacementEmbedding", "SqueezingEmbedding"], "not on qubits"
    ),
    **dict.fromkeys(
        ["Hermitian", "LinearCombination", "Projector", "SparseHamiltonian"], "an observable"
    ),
    "FromBloq": "needs Qualtran",
    "SubroutineOp": "a container for other gates",
}


def hamiltonian(d, w):
    return qml.dot([0.5, -0.8, 0.3], [qml.X(w[0]), qml.Z(w[0]) @ qml.Y(w[1]), qml.Z(w[1])])


def state(d, n):
    """A normalised state, often with amplitudes that vanish."""
    amplitudes = d.angles(2**n) + d.like(9 * np.eye(2**n)[0]) if d.chance(0.5) else d.sparse(2**n)
    amplitudes = amplitudes * d.like(np.exp(1j * d.rng.normal(size=2**n) * d.chance(0.5)))
    return amplitudes / m.sqrt(m.sum(m.abs(amplitudes) ** 2, axis=-1))[..., None]


def unitary(d, n):
    matrix = m.cast(qml.PauliRot.compute_matrix(d.angles(), "XY"[:n]), "complex128")
    return matrix if d.chance(0.5) else matrix @ d.like(unitary_group.rvs(2**n, 1, d.rng))


def block(weights, wires):
    qml.RY(weights[0], wires[0])
    qml.CRX(weights[1], wires)


def trotterized(time, angle, wires):
    qml.RX(time * angle, wires[0])
    qml.IsingZZ(time, wires)


def conditional(d, w):
    outcome = qml.measure(w[0], reset=d.chance(0.5))
    d.outcomes.append(outcome)
    qml.cond(outcome, qml.RY)(d.angles(), w[1])


def layered(kind, n_wires, n_blocks):
    return lambda d, w: kind(w[:n_wires], 2, block, 2, d.angles(n_blocks, 2))


BITS, PAIR = np.array([1, 1, 0, 0]), [[0, 1], [1, 1]]
RECIPES = {
    "AQFT": lambda d, w: qml.AQFT(1, w[:3]),
    "Adder": lambda d, w: qml.Adder(1, w[:2]),
    "AllSinglesDoubles": lambda d, w: qml.AllSinglesDoubles(d.angles(2), w, BITS, [w[::2]], [w]),
    "AmplitudeAmplification": lambda d, w: qml.AmplitudeAmplification(
        qml.RY(d.angles(), w[0]), qml.Z(w[0])
    ),
    "AmplitudeEmbedding": lambda d, w: qml.AmplitudeEmbedding(d.sparse(3), w[:2], pad_with=0),
    "AngleEmbedding": lambda d, w: qml.AngleEmbedding(d.angles(2), w[:2], d.pick("XYZ")),
    "ApproxTimeEvolution": lambda d, w: qml.ApproxTimeEvolution(hamiltonian(d, w), d.angles(), 1),
    "ArbitraryStatePreparation": lambda d, w: qml.ArbitraryStatePreparation(d.angles(6), w[:2]),
    "ArbitraryUnitary": lambda d, w: qml.ArbitraryUnitary(d.angles(3), w[:1]),
    "BBQRAM": lambda d, w: qml.BBQRAM([[0], [1]], w[:1], w[1:2], d.spare(4)),
    "Barrier": lambda d, w: qml.Barrier(w[:2]),
    "BasicEntanglerLayers": lambda d, w: qml.BasicEntanglerLayers(d.angles(1, 2), w[:2]),
    "BasisEmbedding": lambda d, w: qml.BasisEmbedding([1, 0], w[:2]),
    "BasisRotation": lambda d, w: qml.BasisRotation(w[:2], unitary(d, 1)),
    "BasisState": lambda d, w: qml.BasisState(np.array([0, 1]), w[:2]),
    "BlockEncode": lambda d, w: qml.BlockEncode(0.2 * m.sin(d.angles(2, 2)), w[:2]),
    "CommutingEvolution": lambda d, w: qml.CommutingEvolution(
        qml.X(w[0]) @ qml.Y(w[1]) - 0.5 * qml.Y(w[0]) @ qml.X(w[1]), d.angles()
    ),
    "ControlledQubitUnitary": lambda d, w: qml.ControlledQubitUnitary(
        unitary(d, 1), w[:2], [d.chance(0.5)]
    ),
    "ControlledSequence": lambda d, w: qml.ControlledSequence(qml.RX(d.angles(), w[0]), w[1:3]),
    "CosineWindow": lambda d, w: qml.CosineWindow(w[:2]),
    "DiagonalQubitUnitary": lambda d, w: qml.DiagonalQubitUnitary(m.exp(1j * d.angles(4)), w[:2]),
    "FABLE": lambda d, w: qml.FABLE(0.5 * m.sin(d.angles(2, 2)), w[:3]),
    "FermionicDoubleExcitation": lambda d, w: qml.FermionicDoubleExcitation(
        d.angles(), w[:2], w[2:]
    ),
    "FermionicSingleExcitation": lambda d, w: qml.FermionicSingleExcitation(d.angles(), w[:3]),
    "FlipSign": lambda d, w: qml.FlipSign([1, 0], w[:2]),
    "GQSP": lambda d, w: qml.GQSP(qml.S(w[0]), d.angles(3, 2), w[1]),
    "GateFabric": lambda d, w: qml.GateFabric(d.angles(1, 1, 2), w, BITS),
    "GlobalPhase": lambda d, w: qml.GlobalPhase(d.angles()),
    "GroverOperator": lambda d, w: qml.GroverOperator(w[:3]),
    "HilbertSchmidt": lambda d, w: qml.HilbertSchmidt(qml.RZ(d.angles(), w[0]), qml.H(w[1])),
    "HybridQRAM": lambda d, w: qml.HybridQRAM([[0], [1]], w[:1], w[1:2], d.spare(5), 0),
    "IQP": lambda d, w: qml.IQP(d.angles(2), 2, [[[0]], [[0, 1]]]),
    "IQPEmbedding": lambda d, w: qml.IQPEmbedding(d.angles(2), w[:2]),
    "Identity": lambda d, w: qml.I(w[0]),
    "IntegerComparator": lambda d, w: qml.IntegerComparator(2, w[:3]),
    "LocalHilbertSchmidt": lambda d, w: qml.LocalHilbertSchmidt(
        qml.RZ(d.angles(), w[0]), qml.H(w[1])
    ),
    "MERA": layered(qml.MERA, 2, 1),
    "MPS": layered(qml.MPS, 3, 2),
    "MPSPrep": lambda d, w: qml.MPSPrep([np.eye(2) / 2**0.5, np.eye(2)], w[:2], d.spare(1)),
    "ModExp": lambda d, w: qml.ModExp(w[:1], w[1:2], 1, 2, d.spare(1)),
    "MottonenStatePreparation": lambda d, w: qml.MottonenStatePreparation(state(d, 2), w[:2]),
    "MultiControlledX": lambda d, w: qml.MultiControlledX(w, [1, 0, 1]),
    "MultiRZ": lambda d, w: qml.MultiRZ(d.angles(), w[: d.pick([1, 2, 3])]),
    "MultiplexerStatePreparation": lambda d, w: qml.MultiplexerStatePreparation(state(d, 2), w[:2]),
    "Multiplier": lambda d, w: qml.Multiplier(3, w[:2], 4, d.spare(2)),
    "OutAdder": lambda d, w: qml.OutAdder(w[:1], w[1:2], w[2:]),
    "OutMultiplier": lambda d, w: qml.OutMultiplier(w[:1], w[1:2], w[2:]),
    "OutPoly": lambda d, w: qml.OutPoly(lambda x: x + 1, [w[:1]], w[1:3]),
    "PCPhase": lambda d, w: qml.PCPhase(d.angles(), d.pick([1, 2, 3]), w[:2]),
    "ParticleConservingU1": lambda d, w: qml.ParticleConservingU1(d.angles(1, 1, 2), w[:2], [1, 0]),
    "ParticleConservingU2": lambda d, w: qml.ParticleConservingU2(d.angles(1, 3), w[:2], [1, 0]),
    "PauliError": lambda d, w: qml.PauliError("XY", d.probability(), w[:2]),
    "PauliRot": lambda d, w: qml.PauliRot(
        d.angles(), p := d.pick(["Y", "XZ", "I", "ZIY"]), w[: len(p)]
    ),
    "Permute": lambda d, w: qml.Permute([w[1], w[2], w[0]], w[:3]),
    "PhaseAdder": lambda d, w: qml.PhaseAdder(1, w[:2]),
    "PrepSelPrep": lambda d, w: qml.PrepSelPrep(hamiltonian(d, w), w[2:]),
    "QAOAEmbedding": lambda d, w: qml.QAOAEmbedding(d.angles(2), d.single(1, 3), w[:2]),
    "QDrift": lambda d, w: qml.QDrift(hamiltonian(d, w), d.angles(), 2, seed=1),
    "QFT": lambda d, w: qml.QFT(w[: d.pick([2, 4])]),
    "QROM": lambda d, w: qml.QROM(PAIR, w[:1], w[1:3], None),
    "QROMStatePreparation": lambda d, w: qml.QROMStatePreparation(
        np.array([0.6, 0.8]), w[:1], d.spare(2)
    ),
    "QSVT": lambda d, w: qml.QSVT(qml.H(w[0]), [qml.RZ(d.angles(), w[0]) for _ in range(2)]),
    "QuantumMonteCarlo": lambda d, w: qml.QuantumMonteCarlo(
        np.array([0.3, 0.7]), lambda i: 0.2 + 0.5 * i, w[:2], w[2:3]
    ),
    "QuantumPhaseEstimation": lambda d, w: qml.QuantumPhaseEstimation(
        qml.RX(d.angles(), w[0]), estimation_wires=w[1:3]
    ),
    "QubitChannel": lambda d, w: qml.QubitChannel([0.6 * np.eye(2), 0.8 * np.eye(2)[::-1]], w[0]),
    "QubitDensityMatrix": lambda d, w: qml.QubitDensityMatrix(np.diag([0.3, 0.7]), w[:1]),
    "QubitUnitary": lambda d, w: qml.QubitUnitary(unitary(d, n := d.pick([1, 2])), w[:n]),
    "Qubitization": lambda d, w: qml.Qubitization(hamiltonian(d, w), w[2:]),
    "RandomLayers": lambda d, w: qml.RandomLayers(d.angles(1, 3), w[:2], seed=1),
    "Reflection": lambda d, w: qml.Reflection(qml.RY(d.angles(), w[0]), d.angles()),
    "Select": lambda d, w: qml.Select([qml.RX(d.angles(), w[0]), qml.Y(w[0])], w[1]),
    "SelectOnlyQRAM": lambda d, w: qml.SelectOnlyQRAM(PAIR, w[:1], w[1:3]),
    "SelectPauliRot": lambda d, w: qml.SelectPauliRot(d.angles(2), w[:1], w[1], d.pick("XYZ")),
    "SemiAdder": lambda d, w: qml.SemiAdder(w[:1], w[1:3], d.spare(1)),
    "SimplifiedTwoDesign": lambda d, w: qml.SimplifiedTwoDesign(
        d.angles(2), d.single(1, 1, 2), w[:2]
    ),
    "Snapshot": lambda d, w: qml.Snapshot(),
    "SpecialUnitary": lambda d, w: qml.SpecialUnitary(d.angles(3), w[:1]),
    "StatePrep": lambda d, w: qml.StatePrep(state(d, n := d.pick([1, 2])), w[:n]),
    "StronglyEntanglingLayers": lambda d, w: qml.StronglyEntanglingLayers(d.angles(1, 2, 3), w[:2]),
    "SumOfSlatersPrep": lambda d, w: qml.SumOfSlatersPrep(np.array([0.6, 0.8]), w[:2], (0, 3)),
    "Superposition": lambda d, w: qml.Superposition(state(d, 1), PAIR, w[:2], d.spare(1)[0]),
    "TTN": layered(qml.TTN, 4, 3),
    "TemporaryAND": lambda d, w: qml.TemporaryAND([*w[:2], *d.spare(1)]),
    "ThermalRelaxationError": lambda d, w: qml.ThermalRelaxationError(
        d.probability(), 1.2, 1.0, 0.3, w[0]
    ),
    "TrotterProduct": lambda d, w: qml.TrotterProduct(hamiltonian(d, w), d.angles()),
    "TrotterizedQfunc": lambda d, w: qml.TrotterizedQfunc(
        d.angles(), d.angles(), qfunc=trotterized, n=1, order=2, wires=w[:2]
    ),
    "TwoLocalSwapNetwork": lambda d, w: qml.TwoLocalSwapNetwork(
        w[:2], lambda index, wires, param: qml.CRY(param, wires), d.angles(1)
    ),
    "UCCSD": lambda d, w: qml.UCCSD(d.angles(1), w, [w[:3]], [], BITS),
    "kUpCCGSD": lambda d, w: qml.kUpCCGSD(d.angles(1, 6), w, 1, 0, BITS),
    "WireCut": lambda d, w: qml.WireCut(w[0]),
    # Functions that make gates of others.
    "adjoint": lambda d, w: qml.adjoint(d.inner(w[:2])),
    "ctrl": lambda d, w: qml.ctrl(d.inner(w[:2]), w[2], [d.chance(0.5)]),
    "ctrl twice": lambda d, w: qml.ctrl(qml.RY(d.angles(), w[0]), w[1:3]),
    "pow": lambda d, w: qml.pow(d.inner(w[:2]), d.pick([2, -1])),
    "prod": lambda d, w: qml.prod(d.inner(w[:2]), qml.RY(d.angles(), w[1])),
    "exp": lambda d, w: qml.exp(qml.X(w[0]) @ qml.Y(w[1]), 1j * d.angles()),
    "evolve a word": lambda d, w: qml.evolve(0.7 * qml.Y(w[0]), d.angles()),
    "evolve a sum": lambda d, w: qml.evolve(qml.X(w[0]) + qml.Z(w[0]) @ qml.Z(w[1]), d.angles()),
    "evolve with coefficients": lambda d, w: qml.evolve(hamiltonian(d, w), d.angles()),
    "evolve with trainable coefficients": lambda d, w: qml.evolve(
        qml.dot(d.single(2), [qml.X(w[0]), d.pick([qml.X, qml.Z])(w[0]) @ qml.Z(w[1])]), 0.8
    ),
    "cond": conditional,
}
# These are defined on |0...0> alone, so they come first.
PREPARATIONS = {
    *("AmplitudeEmbedding", "BasisEmbedding", "BasisState", "CosineWindow", "MPSPrep"),
    *("MottonenStatePreparation", "MultiplexerStatePreparation", "QROMStatePreparation"),
    *("QubitDensityMatrix", "StatePrep", "SumOfSlatersPrep", "Superposition"),
}


def _plain(kind):
    def recipe(d, w):
        draw = d.probability if issubclass(kind, Channel) else d.angles
        return kind(*(draw() for _ in range(kind.num_params)), wires=w[: kind.num_wires])

    return recipe


PLAIN = {
    name: kind
    for name, kind in gate_classes().items()
    if name not in RECIPES and name not in LEFT_OUT and isinstance(kind.num_wires, int)
}
SMALL = [
    name for name, kind in PLAIN.items() if kind.num_wires <= 2 and not issubclass(kind, Channel)
]
RECIPES |= {name: _plain(kind) for name, kind in PLAIN.items()}
_WRAPPED = [name for name in RECIPES if name not in {*SMALL, *PREPARATIONS, "cond", "Snapshot"}]


def wrapped(kind, name=None):
    """Return the recipe for a control, adjoint or power of a named gate, or of any large one."""

    def recipe(d, w):
        op = RECIPES[name or d.pick(_WRAPPED)](d, w)
        assert not isinstance(op, Channel)
        if kind == "ctrl":
            free = [wire for wire in w if wire not in op.wires] or d.spare(1)
            return qml.ctrl(op, free[0], [d.chance(0.5)])
        return qml.adjoint(op) if kind == "adjoint" else qml.pow(op, d.pick([2, -1]))

    return recipe


RECIPES |= {f"{kind} of any": wrapped(kind) for kind in ("adjoint", "ctrl", "pow")}

# These leave a mixed state.
CHANNELS = {name for name, kind in gate_classes().items() if issubclass(kind, Channel)}
CHANNELS.add("QubitDensityMatrix")
# The Qiskit device refuses all channels alike, so one stands for the rest.
FOR_QISKIT = [name for name in RECIPES if name not in CHANNELS or name == "BitFlip"]
