"""The warnings of a faulty compiler and of an untried Firedrake."""

import warnings
from pathlib import Path

import firedrake as fd
import pytest
from packaging.version import Version

from firedrake_dwr import AccuracyWarning, ErrorEstimator
from firedrake_dwr.algebra import soundness


def pretend(monkeypatch, name, version, *flags):
    monkeypatch.setattr(soundness, "kernel_compiler", lambda: (name, Version(version), flags))


@pytest.mark.parallel([1, 2])
def test_the_kernel_is_right_here():
    assert soundness._assembles_rightly(fd.COMM_WORLD)


def test_a_known_compiler_is_named_once_and_the_cure_cures(monkeypatch):
    V = fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1)
    u, v = fd.Function(V), fd.TestFunction(V)
    problem = fd.NonlinearVariationalProblem((u - 1) * v * fd.dx, u)
    pretend(monkeypatch, "GNU", "15.3", "-O2")
    monkeypatch.setattr(soundness, "_has_checked", False)
    with pytest.warns(AccuracyWarning, match="GCC 15.3 .* PYOP2_CFLAGS=-fno-tree-loop-vectorize"):
        ErrorEstimator(problem, u * fd.dx).estimate()
    with warnings.catch_warnings(action="error"):
        soundness.check_installation(fd.COMM_WORLD)
    pretend(monkeypatch, "GNU", "15.3", "-O2", "-fno-tree-loop-vectorize")
    assert soundness.compiler_fault() is None


def test_a_wrong_kernel_is_found_and_only_a_pass_is_remembered(monkeypatch, tmp_path):
    assemble = fd.assemble
    soundness._assembles_rightly(fd.COMM_WORLD)
    monkeypatch.setattr(soundness, "kernel_cache", lambda: tmp_path)
    pretend(monkeypatch, "clang", "30")
    monkeypatch.setattr(fd, "assemble", lambda form: assemble(form).zero())
    for _ in range(2):
        assert "got a test kernel of Firedrake's wrong" in soundness.compiler_fault()
    monkeypatch.setattr(fd, "assemble", assemble)
    assert soundness.compiler_fault() is None
    monkeypatch.setattr(fd, "assemble", None)
    assert soundness.compiler_fault() is None


def test_a_firedrake_past_the_bound(monkeypatch):
    setup = (Path(__file__).parents[2] / "setup.cfg").read_text()
    assert f",<{soundness.UNTRIED_FIREDRAKE}\n" in setup and soundness.version_fault() is None
    monkeypatch.setattr(soundness.metadata, "version", lambda name: "2027.4.0.dev0")
    assert "Firedrake 2027.4.0.dev0" in soundness.version_fault()
