"""Finds the backend, the sampler and the noise in what the user gave."""

import copy
from typing import Any, Self, TypeAlias

from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler

from pqc_embed._checks import is_of_class
from pqc_embed._compat.aer import chosen_noise_model
from pqc_embed._compat.credentials import is_simulated, refuse_credentials
from pqc_embed._compat.sampler_backend import backend_of, is_runtimes
from pqc_embed.vendors.qiskit.backend_kinds import needs_stand_in
from pqc_embed.vendors.qiskit.native_circuits import Native
from pqc_embed.vendors.qiskit.stored_backend import backend_with
from pqc_embed.vendors.qiskit.transpiling import Transpiler, transpiler_for
from pqc_embed.vendors.readers import ANY_CHIP, chip_of, is_chip, state_of

# This is any vendor's chip, a Runtime session or a sampler. None stands for Aer.
BackendLike: TypeAlias = object


def run_options(sampler: Any) -> dict[str, Any]:
    """Return what a sampler passes on to a simulator."""
    if is_runtimes(sampler):
        names = "seed_simulator", "noise_model"
        return {name: getattr(sampler.options.simulator, name, None) for name in names}
    if isinstance(sampler, BackendSamplerV2):
        return {"seed_simulator": sampler.options.seed_simulator} | (
            sampler.options.run_options or {}
        )
    if isinstance(sampler, AerSampler):
        seed = {} if sampler.seed is None else {"seed_simulator": sampler.seed}
        return sampler.options.run_options | seed
    return {}


class ChosenBackend:
    """A chip as its vendor gives it, in `source`, and any sampler of the user's for it."""

    def __init__(self, given: BackendLike) -> None:
        self.given = given = AerSimulator() if given is None else given
        if is_of_class(given, "qiskit_ibm_runtime", "Session"):
            from qiskit_ibm_runtime import SamplerV2

            given = SamplerV2(given)
        self._sampler: BaseSamplerV2 | None = None if is_chip(given) else given
        self.source: Any = given if self._sampler is None else backend_of(given)
        if not is_chip(self.source):
            raise TypeError(
                "`backend` must be a BackendV2 or another chip, a Runtime Session or Batch, or a "
                f"SamplerV2 with a backend, got {given!r}. Pass {ANY_CHIP}, or None for Aer."
            )
        self._read: tuple[object, BackendV2] | None = None

    def __getstate__(self) -> dict[str, object]:
        refuse_credentials(self.source)
        return vars(self) | {"_read": None}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        if not is_simulated(self.source):
            return self  # Its client holds a lock and the user's key, so copies share it.
        twin = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(twin), memo))
        return twin

    @property
    def is_qiskits(self) -> bool:
        return isinstance(self.source, BackendV2)

    @property
    def stand_in(self) -> BackendV2:
        """The backend whose target and noise are the chip's, as it is calibrated now."""
        if self.is_qiskits and not needs_stand_in(self.source):
            return self.source
        state = state_of(self.source)
        if self._read is None or self._read[0] != state:
            self._read = state, backend_with(chip_of(self.source))
        return self._read[1]

    @property
    def backend(self) -> BackendV2:
        return self.source if self.is_qiskits else self.stand_in

    @property
    def seed(self) -> int | None:
        """The seed from which the sampler or the backend would start every job."""
        own = getattr(self.backend.options, "seed_simulator", None)
        seeds = run_options(self._sampler).get("seed_simulator"), own
        return next((seed for seed in seeds if isinstance(seed, int)), None)

    @property
    def noise_model(self) -> NoiseModel | None:
        """The noise model that the user has set on the sampler or on the backend."""
        if not self.is_qiskits or needs_stand_in(self.source):
            return None
        found = run_options(self._sampler).get("noise_model")
        return found if isinstance(found, NoiseModel) else chosen_noise_model(self.source)

    def transpiler(self) -> Transpiler:
        return transpiler_for(self.stand_in, self.noise_model)

    def native(self, circuits: list[QuantumCircuit]) -> list[QuantumCircuit]:
        """Return transpiled circuits as the backend takes them."""
        return list(map(Native(self.backend), circuits))
