"""`Hierarchical` with every kind of block, against its circuit written out."""

import blocks
import pytest
from judging import pinned


@pytest.mark.slow
def test_each_seed_has_its_pinned_outcome():
    """After a change that is meant, run `python tests/differential/blocks.py --pin`."""
    found = {each: blocks.outcome(*each[::-1]).line() for each in blocks.QUICK}
    assert found == pinned("blocks")
