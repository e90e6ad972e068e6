"""What IBM's service makes of a job: how long it takes, and how twirling shares out its shots."""

import copy
from math import ceil, inf, isqrt
from typing import Any, NamedTuple, Self

from pennylane.exceptions import DeviceError

from pqc_embed._compat.sampler_backend import is_runtimes, with_options
from pqc_embed.vendors.qiskit.backend_kinds import is_of_ibm

# These are from https://quantum.cloud.ibm.com/docs/guides/max-execution-time
MAX_SECONDS, SECONDS_TO_START = 10_800, 2
# A job's time is only an estimate, so it is given this share of its limit.
_MARGIN = 0.9
# Left to itself, twirling takes up to so many randomizations, each of at least so many shots.
_USUAL_RANDOMIZATIONS, _USUAL_SHOTS = 32, 64


def _number(option: object) -> Any:
    """Return an option of Runtime's, or None if it is unset or "auto"."""
    return option if isinstance(option, int | float) else None


class Rules(NamedTuple):
    """The rules for one backend and sampler. The defaults are for any other vendor.

    Attributes:
        rest: The seconds between two shots, if the chip says.
        max_seconds: The time after which a job is cancelled.
        twirling: If it is on, the randomizations and the shots of each that the user has set.
    """

    rest: float | None = None
    max_seconds: float = MAX_SECONDS
    twirling: tuple[int | None, int | None] | None = None

    @classmethod
    def of(cls, backend: Any, sampler: Any) -> Self:
        rest = None
        if is_of_ibm(backend):
            rest = getattr(backend.configuration(), "default_rep_delay", None)
        if not is_runtimes(sampler):
            return cls(rest)
        options, twirling = sampler.options, sampler.options.twirling
        asked = _number(twirling.num_randomizations), _number(twirling.shots_per_randomization)
        own_rest = _number(options.execution.rep_delay)
        return cls(
            rest if rest is None or own_rest is None else own_rest,
            min(MAX_SECONDS, _number(options.max_execution_time) or inf),
            asked if twirling.enable_gates is True or twirling.enable_measure is True else None,
        )

    @property
    def room(self) -> float:
        """The seconds that a job's shots may take."""
        return max(1e-9, _MARGIN * (self.max_seconds - SECONDS_TO_START))

    def seconds(self, length: float) -> float:
        """Return the time of one shot of a circuit of this length."""
        return 0 if self.rest is None else self.rest + length

    def most_shots(self, length: float) -> int:
        if (found := int(self.room / (self.seconds(length) or 1e-20))) < 1:
            raise DeviceError(
                f"The sampler's `max_execution_time` must leave time for a shot, after the "
                f"{SECONDS_TO_START} s that a job takes to start, got {self.max_seconds}. Raise it."
            )
        return found

    def randomizations(self, shots: int) -> int:
        """Return the fewest that divide the shots, and are no fewer than the options ask for.

        Runtime would round the shots up to whole randomizations, or ignore them altogether.
        """
        if self.twirling is None:
            return 1
        asked, each = self.twirling
        each = each or max(_USUAL_SHOTS, ceil(shots / _USUAL_RANDOMIZATIONS))
        least = min(shots, asked or ceil(shots / each))
        small = [k for k in range(1, isqrt(shots) + 1) if shots % k == 0]
        return min(k for k in (*small, *(shots // k for k in small)) if k >= least)

    def for_job(self, sampler: Any, shots: int) -> Any:
        """Return the sampler, or a copy whose twirling runs exactly these shots."""
        if self.twirling is None:
            return sampler
        options, count = copy.deepcopy(sampler.options), self.randomizations(shots)
        options.twirling.num_randomizations = count
        options.twirling.shots_per_randomization = shots // count
        return with_options(sampler, options)
