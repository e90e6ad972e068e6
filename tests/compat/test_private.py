"""Our own tools for other libraries' private parts fail loudly."""

from types import SimpleNamespace

import pennylane as qml
import pytest

from pqc_embed._compat.private import read_private, write_private
from pqc_embed._compat.traced_tensor_errors import unless_untraceable
from pqc_embed.lowering.wrappers import repeated


def test_a_private_attribute_that_has_gone_is_an_error():
    owner = SimpleNamespace(_kept=1)
    write_private(owner, _kept=2)
    assert read_private(owner, "_kept") == 2
    with pytest.raises(RuntimeError, match="_gone"):
        read_private(owner, "_gone")
    with pytest.raises(RuntimeError, match="_gone"):
        write_private(owner, _gone=1)


def test_a_bug_of_ours_does_not_read_as_untraceable():
    assert unless_untraceable(qml.RX.compute_matrix, object()) is None
    with pytest.raises(AttributeError):
        unless_untraceable(repeated, qml.X(0))
