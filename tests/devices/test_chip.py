"""A `Chip` holds all that is read of a backend, and a model file holds its standard part."""

import subprocess
import sys

import pytest
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from pqc_embed.chips.chip import Chip, Operation
from pqc_embed.vendors.qiskit.stored_backend import backend_with
from pqc_embed.vendors.readers import chip_of


def test_a_standard_name_says_what_qiskit_says():
    for name, theirs in get_standard_gate_name_mapping().items():
        ours = Operation.standard(name, {})
        assert (ours.width, ours.is_gate) == (theirs.num_qubits, isinstance(theirs, Gate)), name


def test_chips_are_equal_until_the_calibration_changes():
    backend = FakeManilaV2()
    before = chip_of(backend)
    assert {before} == {chip_of(FakeManilaV2())}
    backend.target.update_instruction_properties("sx", (2,), InstructionProperties(3e-8, 0.01))
    assert chip_of(backend) != before


def test_a_stored_chip_is_read_back_from_its_backend():
    data = chip_of(FakeManilaV2()).as_data()
    stored = Chip.from_data(data)
    assert stored.as_data() == data
    assert chip_of(backend_with(stored)).operations == stored.operations


def test_a_custom_gate_joins_qubits_but_is_not_stored():
    backend = FakeManilaV2()
    backend.target.add_instruction(Gate("own", 2, []), {(0, 4): InstructionProperties(error=0.1)})
    chip = chip_of(backend)
    assert chip.live_part().coupling_graph().get_edge_data(0, 4) == 0.1
    assert (0, 4) not in Chip.from_data(chip.as_data()).couplers


@pytest.mark.slow
def test_a_tree_grows_on_a_stored_chip_without_any_vendor():
    code = f"""
import sys
import pqc_embed as pe
from pqc_embed.chips.chip import Chip
pe.Hierarchical(3, layout=Chip.from_data({chip_of(FakeManilaV2()).as_data()}))
assert "qiskit" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
