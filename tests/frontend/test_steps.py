import numpy as np
import pennylane as qml
from numpy.testing import assert_allclose
from pennylane.tape import QuantumScript

import pqc_embed as pe
from pqc_embed.frontend.capabilities import capabilities_of
from pqc_embed.frontend.plan import Plan
from pqc_embed.frontend.steps import STEPS, run_steps


def test_the_steps_run_as_a_pennylane_pipeline_would(xor):
    tape = qml.workflow.construct_tape(pe.cost_qnode(pe.Hierarchical(2), xor))(np.arange(9.0))
    tape = QuantumScript(tape.operations, [*tape.measurements, qml.probs(wires=0)])
    plan, device = Plan(noise=pe.Depolarizing(0.9)), qml.device("default.qubit")
    tapes, postprocess = run_steps(STEPS, tape, plan)
    others, finish = qml.CompilePipeline(*(step(plan=plan) for step in STEPS))([tape])
    assert_allclose(
        np.hstack(postprocess(qml.execute(tapes, device))),
        np.hstack(finish(qml.execute(others, device))[0]),
    )


def test_a_device_that_we_have_not_met_gets_the_cautious_default():
    class Stranger(qml.devices.DefaultQubit):
        name = "stranger"

    found = capabilities_of(Stranger())
    assert not (found.channels or found.reset or found.takes_dataset or found.seeding)
