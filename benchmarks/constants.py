"""Does each constant of control/ matter? Doubles and halves each, under tests/control.

python benchmarks/constants.py [NAME ...]
"""

from __future__ import annotations

import ast
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).parents[1]


def constants(source: str) -> Iterator[tuple[str, int]]:
    """The numbers that a module names, each with the line on which its definition ends."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.Assign) and not isinstance(node.value, ast.Call | ast.Dict):
            for name in ast.walk(node.targets[0]):
                if isinstance(name, ast.Name):
                    yield name.id, node.end_lineno


def first_failure(copy: Path) -> str | None:
    command = [sys.executable, "-B", "-m", "pytest", "-xq", "--tb=no", "-p", "no:cacheprovider"]
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if run.returncode not in (0, 1):
        sys.exit(f"The tests could not run:\n{run.stdout}{run.stderr}")
    failures = (line for line in run.stdout.splitlines() if line.startswith("FAILED"))
    return next((line.split("::")[1].split("[")[0].split()[0] for line in failures), None)


def main(copy: Path) -> int:
    # The rules need no Firedrake, so a package of them alone starts at once.
    for folder in ("firedrake_dwr/control", "tests/control"):
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    (copy / "firedrake_dwr/__init__.py").touch()
    if failure := first_failure(copy):
        sys.exit(f"{failure} fails with no constant changed.")
    print("| constant | doubled, it fails | halved, it fails |\n|---|---|---|")
    unnoticed = 0
    for module in sorted((copy / "firedrake_dwr/control").glob("*.py")):
        source = module.read_text()
        lines = source.splitlines(keepends=True)
        for name, end in constants(source):
            if name not in (sys.argv[1:] or [name]):
                continue
            failures = []
            for factor in (2, 0.5):
                change = f"{name} = type({name})({factor} * {name})\n"
                module.write_text("".join([*lines[:end], change, *lines[end:]]))
                failures.append(first_failure(copy) or "NOTHING")
            unnoticed += failures.count("NOTHING")
            print(f"| {module.stem}.{name} |", " | ".join(failures), "|", flush=True)
        module.write_text(source)
    print(f"\n{unnoticed} changes went unnoticed.")
    return int(unnoticed > 0)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        sys.exit(main(Path(folder)))
