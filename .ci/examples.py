"""Run the examples in the given pages and notebooks, or in all of them, each in a new folder."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from joblib import Parallel, delayed

ROOT = Path(__file__).resolve().parents[1]
STRICT = "import warnings, pennylane\n" + (
    "warnings.simplefilter('error', pennylane.exceptions.PennyLaneDeprecationWarning)\n"
)


def check_outputs(notebook: Path) -> None:
    """The site shows the outputs that are stored, and runs nothing itself."""
    cells = json.loads(notebook.read_text(encoding="utf-8"))["cells"]
    if any(cell["cell_type"] == "code" and not cell["execution_count"] for cell in cells):
        sys.exit(f"{notebook.name} lacks outputs. Run: jupyter execute --inplace {notebook}")


def commands(path: Path) -> list[list[str]]:
    if path.suffix == ".ipynb":
        check_outputs(path)
        return [["jupyter", "execute", path.name]]
    text = path.read_text(encoding="utf-8")
    blocks = re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)
    # A page's blocks build on one another. Each of the README's must run when pasted alone.
    programs = blocks if path.name == "README.md" else ["\n".join(blocks)]
    found = [[sys.executable, "-c", STRICT + program] for program in programs if program]
    for line in re.findall(r"^(?:pqc-embed|python benchmarks/).*", text, re.M):
        words = shlex.split(line, comments=True)
        if words[0] == "python":  # A full benchmark takes minutes and needs an idle machine.
            words = [sys.executable, str(ROOT / words[1]), "--quick"]
        elif words[1] == "benchmark":
            words += ["--problems", "h2", "--repeats", "1"]
        found.append(words)
    return found


def run(path: Path, command: tuple[str, ...]) -> bool:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(path, folder)  # A notebook runs, and writes its files, where it lies.
        environment = os.environ | {"MPLBACKEND": "agg"}
        done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    what = "Python" if "-c" in command else " ".join(Path(word).name for word in command)
    print(f"{path.name}: {what}: {time.perf_counter() - began:.0f} s", flush=True)
    if done.returncode:
        print(f"FAILED\n{done.stdout[-2000:]}\n{done.stderr[-4000:]}", flush=True)
    return not done.returncode


if __name__ == "__main__":
    everything = [ROOT / "README.md", *ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")]
    paths = [Path(name).resolve() for name in sys.argv[1:]] or sorted(everything)
    jobs = {tuple(command): path for path in paths for command in commands(path)}
    passed = Parallel(2, "threading")(delayed(run)(path, job) for job, path in jobs.items())
    sys.exit(not (passed and all(passed)))
