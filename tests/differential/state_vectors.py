"""Makes the tree device use state vectors wherever it can, for a third of the seeds.

Left alone, it would contract most of the random circuits, whose clusters are small.
"""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from pqc_embed.simulator import executable, planner


@contextmanager
def sometimes_forced(seed):
    if np.random.default_rng([seed, 0, 11]).random() > 1 / 3:
        yield
        return
    work = planner._contraction_work
    changes = {"_SMALL_CLUSTER": 0, "_contraction_work": lambda found: 1e9 * work(found)}
    with patch.multiple(planner, **changes), patch.object(executable, "_COMPILED", {}):
        yield
