"""Runs a case, names its outcome, and holds the command line of both differential tests."""

import argparse
import gc
import logging
import re
import sys
import time
import traceback
import warnings
from collections import Counter
from copy import copy
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pennylane as qml
from drawing import NoReference, weighted
from pennylane.exceptions import DeviceError
from plain_cases import leaves
from sizes import FAMILIES

m = qml.math
ATTEMPTS = 12
PINNED = Path(__file__).with_name("pinned")
# The table of refusals in the manual is the only list of them.
MANUAL = Path(__file__).parents[2] / "docs" / "reference" / "refusals.md"
REFUSALS = re.findall(r"^\| `([^`]+)` \|", MANUAL.read_text(encoding="utf-8").split("## ")[1], re.M)


def evaluate(framework, function, project, x):
    """Return the values of `function`, and the gradient of their projection."""
    if framework == "autograd":
        import autograd

        seen = []

        def traced(x):
            values = leaves(function(x))
            seen.extend(map(autograd.tracer.getval, values))
            return project(values)

        return seen, qml.grad(traced)(qml.numpy.array(x))
    if framework == "torch":
        import torch

        x = torch.tensor(x, requires_grad=True)
        values = leaves(function(x))
        if m.requires_grad(end := project(values)):
            end.backward()
        return m.unwrap(values), np.zeros(len(x)) if x.grad is None else x.grad.numpy()
    import jax

    jax.config.update("jax_enable_x64", True)

    def both(x):
        values = leaves(function(x))
        return project(values), values

    gradient = jax.jacrev(both, has_aux=True)
    return (jax.jit(gradient) if framework == "jax.jit" else gradient)(jax.numpy.array(x))[::-1]


class Built:
    """A circuit whose errors are told apart from those of the code that calls it."""

    def __init__(self, circuit):
        self.circuit = circuit

    def apply(self, x):
        try:
            return self.circuit(x)
        except Exception as error:
            raise NoReference("PennyLane cannot build it from these tensors") from error


def built(circuit):
    # A function that is seen to catch errors is never recorded, and recordings must be tested too.
    inner = Built(circuit)
    return lambda x: inner.apply(x)


def verdict(case, error):
    # An error in a callback comes out of JAX as text.
    ours = isinstance(error, ValueError | DeviceError) or "CpuCallback" in str(error)
    for refusal in REFUSALS if ours else ():
        if re.search(".*".join(map(re.escape, refusal.split("…"))), str(error)):
            return refusal
    frames = traceback.extract_tb(error.__traceback__)
    frames = [f for f in frames[:-3] if "pqc_embed" in f.filename][-2:] + frames[-3:]
    where = " < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in reversed(frames))
    text = " ".join(str(error).split())[:200]
    return f"FAULT {case}\n    {type(error).__name__}: {text}\n    {where}"


class Failure(NamedTuple):
    """A draw that had no reference. The reason is stable, and the detail is the error's text."""

    gate: str
    reason: str
    detail: str


class Outcome(NamedTuple):
    case: object
    result: str  # "right", a refusal from the manual, "no reference", or "FAULT" with its story.
    failures: list[Failure]

    def line(self):
        """Return the line that pins this outcome."""
        case, failed = self.case, (f"{each.gate}: {each.reason}" for each in self.failures)
        parts = f"{case.family} {case.seed}", case.gates[0], self.result, *dict.fromkeys(failed)
        return " | ".join(parts)


def _fails_alone(case, gate):
    alone = copy(case)
    alone.gates = [gate]
    try:
        alone.answer()
    except Exception:
        return True
    return False


def _failure(case, error):
    """Blame the first gate that has no answer even alone, or else all of them together."""
    names = list(dict.fromkeys(case.gates))
    gate = next((name for name in names if _fails_alone(case, name)), " + ".join(names))
    known = isinstance(error, NoReference)
    detail = " ".join(str(error.__cause__ or "" if known else error).split())[:70]
    return Failure(gate, str(error) if known else type(error).__name__, detail)


def judge(draw, compare):
    """Compare the first of the cases `draw(attempt)` that has a reference, and list the others."""
    failures = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for attempt in range(ATTEMPTS):
            case = draw(attempt)
            try:
                answer = case.answer()
            except Exception as error:
                failures.append(_failure(case, error))
                continue
            try:
                compare(case, answer)
            except NoReference as error:
                failures.append(_failure(case, error))
                continue
            except BaseException as error:
                # A panic in Qiskit's Rust is no Exception, and its class cannot be imported.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                return Outcome(case, verdict(case, error), failures)
            return Outcome(case, "right", failures)
    return Outcome(case, "no reference", failures)


def pinned(name):
    """Return the pinned line of each (family, seed) in the quick run of a test."""
    lines = (PINNED / f"{name}.txt").read_text(encoding="utf-8").splitlines()
    return {(line.split()[0], int(line.split()[1])): line for line in lines}


def _run(outcome, seeds):
    """Yield each seed's outcome, print faults at once, and print a summary at the end."""
    results, drawn, refused, failed, seconds, details = *(Counter() for _ in range(5)), {}
    for done, (family, seed) in enumerate(seeds):
        start = time.process_time()
        case, result, failures = found = outcome(seed, family=family)
        seconds[family] += time.process_time() - start
        if result.startswith("FAULT"):
            print(result, flush=True)
        if result == "right" and not case.differentiated:
            result = "right, with no gradient asked for"
        results["FAULT" if result.startswith("FAULT") else result] += 1
        drawn[case.contender] += 1
        refused[case.contender] += result in REFUSALS
        for gate, reason, detail in failures:
            failed[gate, reason] += 1
            details[gate, reason] = f" ({detail})" if detail else ""
        if done % 500 == 499 and "jax" in sys.modules:
            sys.modules["jax"].clear_caches()
        if done == 200:  # Spare the collector the three frameworks loaded by now.
            gc.collect()
            gc.freeze()
        yield found
    for (gate, reason), count in sorted(failed.items()):
        print(f"{count:6} draws without a reference: {gate}: {reason}{details[gate, reason]}")
    for name, count in sorted(drawn.items()):
        print(f"{count:6} drawn, {refused[name] / count:6.1%} refused: {name}")
    for family, count in Counter(family for family, _ in seeds).items():
        print(f"{count:6} {family}, {seconds[family] / count:.2f} s each")
    for result, count in results.most_common():
        print(f"{count:6} {count / len(seeds):6.1%}  {result}")


def main(name, outcome, quick, description):
    """Run the test `name` from the command line, and return whether it found a fault."""
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many circuits")
    parser.add_argument("--family", choices=FAMILIES, help="by default, each seed draws one")
    parser.add_argument("--pin", action="store_true", help="rewrite the outcomes that pytest wants")
    options = parser.parse_args()
    logging.getLogger("jax").setLevel(logging.CRITICAL)  # It logs each refusal in a callback.
    seeds = [
        (options.family or weighted(np.random.default_rng([seed, 0, 5]), FAMILIES), seed)
        for seed in range(options.first, options.first + options.count)
    ]
    lines, faulty = [], False
    for found in _run(outcome, quick if options.pin else seeds):
        lines.append(f"{found.line()}\n")
        faulty |= found.result.startswith("FAULT")
    if options.pin and faulty:
        print("Nothing was pinned, because a fault is never the expected outcome.")
    elif options.pin:
        (PINNED / f"{name}.txt").write_text("".join(lines), encoding="utf-8")
    return faulty
