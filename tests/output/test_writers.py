import os
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import firedrake as fd
import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from firedrake_dwr import AdaptiveSolver, CheckpointWriter, VTKWriter

EXACT = 0.03514425373878841


def poisson_solver(u, **options):
    V = u.function_space()
    v = fd.TestFunction(V)
    F = fd.inner(fd.grad(u), fd.grad(v)) * fd.dx - v * fd.dx
    problem = fd.NonlinearVariationalProblem(F, u, fd.DirichletBC(V, 0, "on_boundary"))
    return AdaptiveSolver(problem, u * fd.dx, **options)


def first_guess(**mesh_options):
    return fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(4, 4, **mesh_options), "CG", 1))


def read_vtu(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    data = grid.GetPointData()
    fields = {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
        for i in range(data.GetNumberOfArrays())
    }
    return vtk_to_numpy(grid.GetPoints().GetData()), fields


def test_paraview_gets_every_level(tmp_path):
    u = first_guess()
    name = u.name()
    solver = poisson_solver(u, max_levels=3, callback=VTKWriter(tmp_path / "new" / "run.pvd"))
    solution = solver.solve()

    steps = ElementTree.parse(tmp_path / "new" / "run.pvd").iter("DataSet")
    levels = [read_vtu(tmp_path / "new" / step.get("file")) for step in steps]
    assert [len(points) for points, _ in levels] == [3 * level.cells for level in solver.history]
    expected = [solution, solver.adjoint_solution, solver.indicators]
    for field, function in zip(("solution", "adjoint", "indicators"), expected, strict=True):
        assert levels[-1][1][field].max() == pytest.approx(function.dat.data_ro.max())
    assert u.name() == name


def test_mixed_spaces_are_written_field_by_field(tmp_path):
    mesh = fd.UnitSquareMesh(2, 2)
    DG0 = fd.FunctionSpace(mesh, "DG", 0)
    w = fd.Function(fd.FunctionSpace(mesh, "RT", 1) * DG0 * fd.FunctionSpace(mesh, "R", 0))
    w.sub(0).interpolate(fd.SpatialCoordinate(mesh))
    w.sub(2).assign(7)
    z = fd.Function(w.function_space())
    level = SimpleNamespace(
        mesh=mesh, get_solution=lambda: w, adjoint_solution=z, indicators=fd.Function(DG0)
    )

    VTKWriter(tmp_path / "run.pvd")(level)
    points, fields = read_vtu(tmp_path / "run" / "run_0.vtu")
    assert np.allclose(fields["solution_0"], points)
    assert np.allclose(fields["solution_2"], 7)
    assert not fields["adjoint_0"].any()

    CheckpointWriter(tmp_path / "run.h5")(level)
    with fd.CheckpointFile(str(tmp_path / "run.h5"), "r") as file:
        loaded = file.load_function(file.load_mesh(), "solution")
    for saved, original in zip(loaded.subfunctions, w.subfunctions, strict=True):
        assert np.allclose(saved.dat.data_ro, original.dat.data_ro)


def test_bad_file_names_are_refused_before_any_solve(tmp_path):
    with pytest.raises(ValueError, match=r"\.pvd"):
        VTKWriter(tmp_path / "run.vtu")
    with pytest.raises(ValueError, match="regular file"):
        CheckpointWriter(tmp_path)
    with pytest.raises(TypeError, match="filename"):
        CheckpointWriter(None)


def die_while_writing_level_2(filename):
    writer = CheckpointWriter(filename)

    def callback(solver):
        if len(solver.history) == 3:
            # The mesh is written by then, and the functions are not.
            fd.CheckpointFile.save_function = lambda *_, **__: signal.raise_signal(signal.SIGKILL)
        writer(solver)
        solver.history.to_csv(Path(filename).with_suffix(".csv"))

    poisson_solver(first_guess(), max_levels=5, callback=callback).solve()


@pytest.mark.slow
def test_a_killed_run_goes_on_from_its_checkpoint(tmp_path):
    checkpoint = tmp_path / "run.h5"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    killed = subprocess.run([sys.executable, __file__, checkpoint], env=environment)
    assert killed.returncode == -signal.SIGKILL
    assert (tmp_path / "run.h5.partial").exists()
    saved = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)[-1]
    assert saved["index"] == 1

    with fd.CheckpointFile(str(checkpoint), "r") as file:
        u = file.load_function(file.load_mesh(), "solution")
    assert fd.assemble(u * fd.dx) == pytest.approx(saved["goal"], rel=1e-12)

    solver = poisson_solver(u, tolerance=1e-4, callback=CheckpointWriter(checkpoint))
    solver.solve()
    assert saved["dofs"] == solver.history[0].dofs < solver.history[-1].dofs
    assert abs(solver.estimate.goal - EXACT) < 1e-4
    assert not (tmp_path / "run.h5.partial").exists()


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_output_on_two_ranks(tmp_path):
    folder = fd.COMM_WORLD.bcast(tmp_path)
    writers = [VTKWriter(folder / "run.pvd"), CheckpointWriter(folder / "run.h5")]

    def write_both(solver):
        for writer in writers:
            writer(solver)

    solver = poisson_solver(first_guess(name="square"), max_levels=3, callback=write_both)
    solver.solve()
    solver.history.to_csv(folder / "run.csv")
    assert len((folder / "run.csv").read_text().splitlines()) == 4

    with fd.CheckpointFile(str(folder / "run.h5"), "r", comm=fd.COMM_SELF) as file:
        u = file.load_function(file.load_mesh("square"), "solution")
    assert fd.assemble(u * fd.dx) == pytest.approx(solver.estimate.goal, rel=1e-12)
    fd.COMM_WORLD.barrier()
    pieces = [read_vtu(path)[0] for path in folder.glob("run/run_2_*.vtu")]
    assert sum(map(len, pieces)) >= 3 * solver.history[-1].cells

    # Only the first rank meets this failure, and the other must not wait for it.
    with pytest.raises((FileExistsError, RuntimeError), match="File exists"):
        CheckpointWriter(folder / "run.csv" / "run.h5")(solver)


if __name__ == "__main__":
    die_while_writing_level_2(sys.argv[1])


@pytest.mark.slow
def test_a_real_part_is_drawn_as_a_constant(tmp_path):
    mesh = fd.UnitSquareMesh(4, 4)
    W = fd.FunctionSpace(mesh, "CG", 1) * fd.FunctionSpace(mesh, "R", 0)
    w, x = fd.Function(W), fd.SpatialCoordinate(mesh)[0]
    (u, c), (v, d) = fd.split(w), fd.TestFunctions(W)
    F = (fd.inner(fd.grad(u), fd.grad(v)) + c * v + u * d - 6 * x * v) * fd.dx
    writer = VTKWriter(tmp_path / "levels.pvd")
    problem = fd.NonlinearVariationalProblem(F, w)
    AdaptiveSolver(problem, u**2 * fd.dx, max_levels=1, callback=writer).solve()
    _, fields = read_vtu(tmp_path / "levels" / "levels_0.vtu")
    assert fields["solution_1"] == pytest.approx(3)
