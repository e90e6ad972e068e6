"""Parses the arguments of the `pqc-embed` command, and runs the subcommand that they name."""

import argparse
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from pennylane.exceptions import DeviceError, QuantumFunctionError

from pqc_embed import __version__, _checks
from pqc_embed.analysis.methods import METHODS
from pqc_embed.circuits.costs import COSTS
from pqc_embed.circuits.dataset_encodings import ENCODINGS
from pqc_embed.circuits.noise import Depolarizing
from pqc_embed.experiments import noise_study, paper, train_and_compare
from pqc_embed.experiments.benchmark import REPEATS, SHOTS, benchmark
from pqc_embed.experiments.output import save
from pqc_embed.experiments.standard_problems import PROBLEMS
from pqc_embed.frontend.capabilities import TREE

_EXPERIMENTS: dict[str, Callable[..., None]] = {
    "xor": paper.xor,
    "iris": paper.iris,
    "noise": noise_study.run,
}


def _reproduce(
    experiment: str | None, steps: int | None, output: Path, **options: str | int
) -> None:
    if steps is not None:
        options["steps"] = _checks.integer("steps", steps, minimum=0)
    output.mkdir(parents=True, exist_ok=True)
    for name in [experiment] if experiment else _EXPERIMENTS:
        print(f"Running {name} ...", flush=True)
        _EXPERIMENTS[name](output=output, **options)


def _benchmark(output: Path, lam: list[float] | None, scope: str, **options: Any) -> None:
    noise = [None if each == 1 else Depolarizing(each, scope) for each in lam or [1]]
    output.mkdir(parents=True, exist_ok=True)
    study = benchmark(noise=noise, **options)
    print(study)
    study.save(output / "benchmark.json")
    save(study.plot(), study.verdicts, output, "benchmark")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pqc-embed", description="Train circuits that hold their own cost and dataset."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")

    def command(name: str, run: Callable[..., None], summary: str) -> Callable[..., None]:
        sub = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)

        def add(flag: str, text: str, **options: Any) -> None:
            shown = "" if options.get("default") is None else " (default: %(default)s)"
            sub.add_argument(flag, help=text + shown, **options)

        if run is not _benchmark:
            add("--device", "a PennyLane device name", default=TREE)
        add("--seed", "seeds the split, the start and the shots", type=int, default=0)
        add("--output", "the folder for figures and their numbers", type=Path, default="output")
        return add

    def on_iris(name: str, run: Callable[..., None], summary: str) -> Callable[..., None]:
        def with_noise(lam: float | None, scope: str | None, **options: str | float | Path) -> None:
            if scope and lam is None:
                raise ValueError(f"--scope {scope} needs a strength of noise. Add --lam.")
            run(noise=None if lam is None else Depolarizing(lam, scope or "register"), **options)

        add = command(name, with_noise, summary)
        add("--classes", "two Iris species", type=int, nargs=2, default=[1, 2], metavar="K")
        add("--cost", "the embedded cost", choices=list(COSTS), default="cnot")
        add("--lam", "depolarizing noise, from 0 to 1 (default: none)", type=float)
        add("--scope", "where the noise acts (default: register)", choices=["register", "gate"])
        return add

    add = on_iris(
        "train", train_and_compare.training_runs, "train on Iris with each gradient method"
    )
    add("--encoding", "the dataset's encoding", choices=list(ENCODINGS), default="mixed")
    add(
        "--methods",
        "hadamard-test, hadamard-joint, or any diff_method of PennyLane",
        nargs="+",
        default=["hadamard-test", "parameter-shift"],
        metavar="METHOD",
    )
    add("--steps", "Adam steps", type=int, default=150)
    add("--learning-rate", "Adam's learning rate", type=float, default=0.05)
    add("--shots", "shots per circuit (default: exact)", type=int)

    add = on_iris("compare", train_and_compare.comparison, "compare methods at equal total shots")
    add("--training", "compare whole training runs, not single gradients", action="store_true")
    add(
        "--shots",
        "shots per Hadamard-test circuit (default: 1000), or with --training per run (1000000)",
        type=int,
    )
    add("--repeats", "gradients per method (default: 50), or with --training seeds (5)", type=int)
    add(
        "--methods",
        "some of %(choices)s (default: all)",
        nargs="+",
        choices=METHODS,
        metavar="METHOD",
    )
    add("--n-jobs", "processes to use, or -1 for one per core", type=int, default=1)

    add = command("benchmark", _benchmark, "race the methods on the standard problems")
    add(
        "--problems",
        "some of %(choices)s (default: all)",
        nargs="+",
        choices=PROBLEMS,
        metavar="NAME",
    )
    add("--methods", "gradient methods for Adam (default: two)", nargs="+", metavar="METHOD")
    add("--optimizers", "any that `train` names (default: eight)", nargs="+", metavar="NAME")
    add("--shots", "the budget of one run", type=int, default=SHOTS)
    add("--repeats", "seeds for each entrant", type=int, default=REPEATS)
    add("--lam", "strengths of depolarizing noise (default: none)", type=float, nargs="+")
    add("--scope", "where the noise acts", choices=["register", "gate"], default="register")
    add("--n-jobs", "processes to use, or -1 for one per core", type=int, default=-1)
    add("--checkpoint", "a file that keeps the finished runs (default: none)", type=Path)

    add = command("reproduce", _reproduce, "run the paper's experiments")
    add("experiment", "the one to run (default: all)", nargs="?", choices=list(_EXPERIMENTS))
    add("--steps", "Adam steps per run (default: each experiment's own)", type=int)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(_parser().parse_args(argv))
    try:
        _checks.number("seed", options["seed"], 0, 2**32 - 1)
        options.pop("run")(**options)
    except (ValueError, MemoryError, OSError, DeviceError, QuantumFunctionError) as error:
        print(f"pqc-embed: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("pqc-embed: interrupted", file=sys.stderr)
        return 130
    return 0
