"""The scripts that find or install Firedrake, with stand-ins for conda, apt-get and Python."""

import re
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parent.parent
SCRIPT = CHECKOUT / "scripts" / "with-firedrake.sh"
# Only what macOS has too.
TOOLS = ("bash", "dirname", "mkdir", "rm", "cp", "touch", "tail", "grep", "id", "env", "sleep")
CACHED = ".cache/firedrake_dwr/firedrake-2026.10-conda"
# It notes its calls, and fails those that hold a line of the file `failing`.
PYTHON = 'echo "$*" >>"$HOME/calls"; ! echo "$*" | grep -F -f "$HOME/failing"'
CONDA = """[ "$1" = install ] && { echo "$*" >>"$HOME/calls"; exit; }
echo "created by ${0##*/}" >>"$HOME/calls"; mkdir -p "$5/bin"
cp "$HOME/python" "$5/bin/python"; cp "$HOME/python" "$5/bin/python3"
"""


class Machine:
    def __init__(self, home):
        self.home, self.cache = home, home / ".cache" / "firedrake_dwr"
        (home / "bin").mkdir()
        for tool in TOOLS:
            (home / "bin" / tool).symlink_to(shutil.which(tool))
        (home / "failing").touch()
        (home / "bash_3.2").write_text("enable -n mapfile readarray\n")
        self.add("python", PYTHON)

    def add(self, name, code):
        path = self.home / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"#!/bin/sh\n{code}\n")
        path.chmod(0o755)

    def run(self, question="command -v python3", **environment):
        """The result of asking which Python serves, and the calls that this made."""
        (self.home / "calls").write_text("")
        command = ["bash", SCRIPT, "plot", "bash", "-c", question]
        environment |= {"HOME": str(self.home), "PATH": str(self.home / "bin")}
        environment["BASH_ENV"] = str(self.home / "bash_3.2")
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
    machine.add("bin/python3", '[ "$1" = --version ] && echo Python 3.10.12')
    result, _ = machine.run()
    assert result.returncode and "3.11 or later, and found Python 3.10.12" in result.stderr
    assert not machine.cache.exists()

    machine.add("bin/python3", '[ "$1" = --version ] && echo Python 3.11.2')
    result, _ = machine.run()
    assert "micromamba, mamba or conda" in result.stdout.splitlines()[0]
    assert result.returncode and "system_packages.log" in result.stderr


@pytest.mark.parametrize("name, cause", [("My Cache", "a space"), ("full", "4 GB of disk space")])
def test_a_hopeless_folder_is_refused_before_the_start(machine, name, cause):
    machine.add("bin/micromamba", CONDA)
    machine.add("bin/df", "echo disk 9000 8000 1000 89% /")
    result, calls = machine.run(XDG_CACHE_HOME=str(machine.home / name))
    assert result.returncode and cause in result.stderr and "XDG_CACHE_HOME" in result.stderr
    assert not calls


def test_an_old_installation_gets_a_good_compiler_and_loses_its_kernels(machine):
    for name in ("stamps/complete", "env/.cache/pyop2/kernel.so"):
        machine.add(f"{CACHED}/{name}", "")
    for name in ("python", "python3"):
        machine.add(f"{CACHED}/env/bin/{name}", PYTHON)
    result, _ = machine.run("echo $PYOP2_CFLAGS")
    assert result.stdout == "-fno-tree-loop-vectorize\n"

    machine.add("bin/micromamba", CONDA)
    result, calls = machine.run("echo flags: $PYOP2_CFLAGS")
    assert "c-compiler=1.11" in calls and "compiler_fault" in calls and "h5py" not in calls
    assert result.stdout.endswith("flags:\n")
    assert not (machine.home / CACHED / "env/.cache/pyop2").exists()
    assert "c-compiler" not in machine.run()[1]


def test_an_installation_is_not_finished_until_a_kernel_is_right(machine):
    machine.add("bin/micromamba", CONDA)
    (machine.home / "failing").write_text("compiler_fault\n")
    assert "complete.log" in machine.run()[0].stderr
    assert not (machine.home / CACHED / "stamps/complete").exists()


def test_the_lock_of_a_killed_installation_is_taken_over(machine):
    machine.add("bin/micromamba", CONDA)
    ended = subprocess.run(["sh", "-c", "echo $$"], capture_output=True, text=True)
    (machine.home / CACHED / "stamps").mkdir(parents=True)
    (machine.home / CACHED / "stamps/owner").write_text(ended.stdout)
    assert machine.run()[0].returncode == 0


def test_an_active_firedrake_serves_offline(machine):
    machine.add("bin/python3", PYTHON)
    (machine.home / "failing").write_text("pip install\n")
    result, _ = machine.run()
    assert "could not install" in result.stderr
    assert result.stdout.endswith(f"{machine.home}/bin/python3\n")


def test_a_later_firedrake_is_named_and_left_alone(machine):
    machine.add("bin/python3", f'exec {sys.executable} "$@"')
    later = machine.home / "firedrake-2099.4.dist-info"
    later.mkdir()
    (later / "METADATA").write_text("Name: firedrake\nVersion: 2099.4\n")
    result, _ = machine.run(PYTHONPATH=str(machine.home))
    assert "has Firedrake 2099.4, but this package needs" in result.stderr


def test_the_pins_are_those_that_firedrake_requires():
    pins = dict(re.findall(r"- (\w+)=([\d.]+)", (CHECKOUT / "environment.yml").read_text()))
    required = dict(re.findall(r"(\w+)4py==([\d.]+)", " ".join(metadata.requires("firedrake"))))
    for library in ("petsc", "slepc"):
        assert pins[library] == pins[f"{library}4py"] == required[library]
