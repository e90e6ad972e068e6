"""IBM's service, held in memory, behind Runtime's own backend, sampler and job objects."""

import json
import threading
from dataclasses import dataclass, field
from functools import partial
from math import ceil
from types import SimpleNamespace

import numpy as np
import qiskit_ibm_runtime as runtime
from qiskit.primitives.containers import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

API_KEY, INSTANCE = "secret-key-0123456789", "crn:test"


@dataclass
class Job:
    pubs: list  # Each is a circuit, its rows of values and its shots.
    passthrough: object = None
    states: list = field(default_factory=list)  # What polls find, before the job ends.
    end: str = "Completed"
    randomizations: int = 0  # With twirling, each row runs as so many circuits.
    reads: int = 0

    @property
    def executions(self):
        return sum(len(values) * shots for _, values, shots in self.pubs) * (
            self.randomizations or 1
        )


def table(circuit, values):
    if not circuit.num_parameters:
        return np.zeros((1, 0))
    return np.reshape(values, (-1, circuit.num_parameters))


def twirled(shots, options):
    """Return the randomizations and the shots of each, by the rules in Runtime's reference."""
    count, each = (
        options.get(k, "auto") for k in ("num_randomizations", "shots_per_randomization")
    )
    if each == "auto":
        each = max(64, ceil(shots / 32)) if count == "auto" else ceil(shots / count)
    return ceil(shots / each) if count == "auto" else count, each


class Client:
    """Answers the requests that Runtime would make over HTTP. Its chip has no noise.

    `script(number, job)` may set the states and the end of each new job. A state that is an
    exception is raised, and one that is a function is called.
    """

    def __init__(self, fake):
        self.fake, self.jobs, self.script = fake, {}, lambda number, job: None
        self.token, self.lock = API_KEY, threading.Lock()
        self.rng, self.simulates = np.random.default_rng(0), True
        self.properties = fake.properties().to_dict()

    def backend_properties(self, name, **_):
        return json.loads(json.dumps(self.properties, default=lambda date: date.isoformat()))

    def backend_configuration(self, name, **_):
        return None

    def backend_status(self, name):
        return self.fake.status().to_dict()

    def create_session(self, *_, **__):
        return {"id": "session-0"}

    def program_run(self, program_id, backend_name, params, **_):
        if program_id == "executor":
            from qiskit_ibm_runtime.quantum_program import params_converters

            converter = params_converters.QUANTUM_PROGRAM_PARAMS_CONVERTERS["v2.0"]
            program, _ = converter.decoder(converter.model.model_validate(params))
            job = Job([], params["quantum_program"]["passthrough_data"])
            for item in program.items:
                if hasattr(item, "samplex"):  # Its circuit is a template, which is not simulated.
                    job.randomizations, n_rows = item.shape
                    job.pubs.append((item.circuit, np.ones((n_rows, 1)), program.shots))
                else:
                    values = table(item.circuit, item.circuit_arguments)
                    job.pubs.append((item.circuit, values, program.shots))
        else:
            values = (p.parameter_values.as_array(p.circuit.parameters) for p in params["pubs"])
            pairs = zip(params["pubs"], values, strict=True)
            job = Job([(pub.circuit, table(pub.circuit, v), pub.shots) for pub, v in pairs])
            twirling = params["options"].get("twirling", {})
            if twirling.get("enable_gates") or twirling.get("enable_measure"):
                job.randomizations, each = twirled(job.pubs[0][2], twirling)
                job.pubs = [(circuit, values, each) for circuit, values, _ in job.pubs]
        with self.lock:
            self.script(len(self.jobs), job)
            self.jobs[name := f"job-{len(self.jobs)}"] = job
        return {"id": name, "backend": backend_name}

    def job_get(self, job_id, **_):
        job = self.jobs[job_id]
        state = job.states.pop(0) if job.states else job.end
        if isinstance(state, BaseException):
            raise state
        state = state() if callable(state) else state
        return {"state": {"status": state, "reason": "no luck" if state == "Failed" else None}}

    def job_cancel(self, job_id):
        self.jobs[job_id].states, self.jobs[job_id].end = [], "Cancelled"

    def _bits(self, circuit, values, shots):
        shape = (len(values),) * bool(values.size) + (shots, circuit.num_clbits)
        if not self.simulates:
            return np.zeros(shape, bool)
        distinct, places = np.unique(values, axis=0, return_inverse=True)
        measured = [each.qubits[0] for each in circuit.data if each.name == "measure"]
        order = [circuit.find_bit(e.clbits[0]).index for e in circuit.data if e.name == "measure"]
        bare = circuit.copy_empty_like()
        for each in circuit.data:
            if each.name != "measure":
                bare.append(each)
        bare.save_probabilities([measured[order.index(bit)] for bit in range(len(order))])
        simulator = AerSimulator(method="density_matrix", max_parallel_threads=1)
        result = simulator.run([bare.assign_parameters(row) for row in distinct]).result()
        chances = [result.data(k)["probabilities"].clip(0) for k in range(len(distinct))]
        drawn = [
            self.rng.choice(len(p), shots, p=p / p.sum()) for p in (chances[k] for k in places)
        ]
        return (np.array(drawn)[..., None] >> np.arange(len(order)) & 1).astype(bool).reshape(shape)

    def _by_randomization(self, job, circuit, values, shots):
        """Only the last randomization reads 1, so a mean tells whether all were used."""
        bits = np.zeros((job.randomizations, len(values), shots, circuit.num_clbits), bool)
        bits[-1] = True
        return bits if job.passthrough else np.concatenate(list(bits), axis=1)

    def job_results(self, job_id):
        job = self.jobs[job_id]
        if job.end != "Completed":
            return "no result"
        job.reads += 1
        bits = partial(self._by_randomization, job) if job.randomizations else self._bits
        found = [(pub[0].cregs[0].name, bits(*pub)) for pub in job.pubs]
        if job.passthrough is None:
            results = [
                SamplerPubResult(
                    DataBin(
                        **{name: BitArray.from_bool_array(bits, "little")}, shape=bits.shape[:-2]
                    )
                )
                for name, bits in found
            ]
            return json.dumps(PrimitiveResult(results, {"version": 2}), cls=runtime.RuntimeEncoder)
        from ibm_quantum_schemas.executor.version_2_0 import models

        data = [
            {"results": {name: models.CompressedTensorModel.from_numpy(bits)}, "metadata": {}}
            for name, bits in found
        ]
        return models.QuantumProgramResultModel(
            data=data,
            metadata={"chunk_timing": []},
            passthrough_data=job.passthrough,
            semantic_role="sampler_v2",
        ).model_dump_json()


class Service(runtime.QiskitRuntimeService):
    def __init__(self, client):  # Runtime's own would log in.
        self._channel, self._active_api_client = "ibm_quantum_platform", client
        self._account = SimpleNamespace(token=API_KEY, instance=INSTANCE, channel=self._channel)
        self._api_clients, self._default_instance = {INSTANCE: client}, True

    def backend(self, name, **_):
        return self.only_backend

    def usage(self):
        return {}

    def _get_api_client(self, instance=None):
        return self._active_api_client


def real_backend(fake=None):
    """Return an `IBMBackend` with a fake backend's calibration, and the client behind it."""
    client = Client(fake or FakeManilaV2())
    configuration = client.fake.configuration()
    configuration.backend_name = client.fake.name.replace("fake", "ibm")
    service = Service(client)
    service.only_backend = runtime.IBMBackend(configuration, service, client, INSTANCE)
    return service.only_backend, client
