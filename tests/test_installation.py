"""The scripts that find or install Firedrake, with stand-ins for conda, apt-get and Python."""

import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parent.parent / "scripts" / "with-firedrake.sh"
TOOLS = ("bash", "dirname", "mkdir", "rm", "cp", "touch", "flock", "tail", "grep", "id", "env")
# It notes its calls, and fails those that hold a line of the file `failing`.
PYTHON = 'echo "$*" >>"$HOME/calls"; ! echo "$*" | grep -F -f "$HOME/failing"'
CONDA = """echo "created by ${0##*/}" >>"$HOME/calls"; mkdir -p "$5/bin"
cp "$HOME/python" "$5/bin/python"; cp "$HOME/python" "$5/bin/python3"
"""


class Machine:
    def __init__(self, home):
        self.home, self.cache = home, home / ".cache" / "firedrake_dwr"
        (home / "bin").mkdir()
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        (home / "failing").touch()
        self.add("python", PYTHON)

    def add(self, name, code):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{code}\n")
        path.chmod(0o755)

    def run(self):
        """The result of asking which Python serves, and the calls that this made."""
        (self.home / "calls").write_text("")
        command = ["bash", SCRIPT, "plot", "bash", "-c", "command -v python3"]
        environment = {"HOME": str(self.home), "PATH": str(self.home / "bin")}
        result = subprocess.run(command, env=environment, capture_output=True, text=True)
        return result, (self.home / "calls").read_text()


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.mark.parametrize("manager", ["micromamba", "mamba", "conda"])
def test_a_failed_step_names_its_log_and_is_resumed(machine, manager):
    machine.add(f"bin/{manager}", CONDA)
    (machine.home / "failing").write_text("--no-binary h5py\n")
    result, calls = machine.run()
    log = machine.cache / "firedrake-2026.10-conda" / "logs" / "h5py_and_firedrake.log"
    assert result.returncode and f"created by {manager}" in calls
    assert str(log) in result.stderr and "run the same command" in result.stderr
    assert "h5py" in log.read_text()

    (machine.home / "failing").write_text("")
    result, calls = machine.run()
    assert result.stdout.endswith("conda/env/bin/python3\n")
    assert "h5py" in calls and "created" not in calls and "libsupermesh" not in calls
    assert "h5py" not in machine.run()[1]


def test_a_finished_build_is_kept_and_an_active_firedrake_wins(machine):
    machine.add("bin/micromamba", CONDA)
    machine.add(".cache/firedrake_dwr/firedrake-2026.10/stamps/complete", "")
    machine.add(".cache/firedrake_dwr/firedrake-2026.10/bin/python3", PYTHON)
    result, calls = machine.run()
    assert result.stdout == f"{machine.cache}/firedrake-2026.10/bin/python3\n"
    assert "created" not in calls

    machine.add("bin/python3", PYTHON)
    assert machine.run()[0].stdout == f"{machine.home}/bin/python3\n"


def test_without_conda_the_quicker_way_is_named_first(machine):
    result, _ = machine.run()
    assert result.returncode and "Put micromamba, mamba or conda on the path" in result.stderr

    for name in ("apt-get", "sudo"):
        machine.add(f"bin/{name}", "exit 1")
    result, _ = machine.run()
    assert "micromamba, mamba or conda" in result.stdout.splitlines()[0]
    assert result.returncode and "system_packages.log" in result.stderr
