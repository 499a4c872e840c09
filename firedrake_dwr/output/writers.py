"""Callbacks that write each level's fields to disk."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Protocol

import firedrake as fd
from mpi4py import MPI

from firedrake_dwr.collective import collectively
from firedrake_dwr.records.export import open_stream
from firedrake_dwr.symbolic.enrichment import is_real


class _Solver(Protocol):
    """One that lacks ``get_solution`` or ``adjoint_solution`` names its own ``_fields``."""

    @property
    def mesh(self) -> fd.MeshGeometry: ...

    @property
    def indicators(self) -> fd.Function: ...


def _fields(solver: _Solver) -> dict[str, fd.Function]:
    if hasattr(solver, "_fields"):
        return solver._fields() | {"indicators": solver.indicators}
    assert hasattr(solver, "get_solution") and hasattr(solver, "adjoint_solution")
    fields = named(solver.get_solution()) | named(solver.adjoint_solution, "adjoint")
    return fields | {"indicators": solver.indicators}


def named(
    solution: fd.Function | tuple[fd.Function, ...], name: str = "solution"
) -> dict[str, fd.Function]:
    """The solution of one problem, or those of a list."""
    if isinstance(solution, tuple):
        return {f"{name}_{index}": f for index, f in enumerate(solution)}
    return {name: solution}


def _on_first_rank(action: Callable[[], object], comm: MPI.Comm) -> None:
    collectively(action if comm.rank == 0 else lambda: None, comm)


def _path(filename: str | os.PathLike) -> Path:
    if not isinstance(filename, str | os.PathLike):
        raise TypeError(
            f"filename must be a string or a path, not a {type(filename).__name__}. Pass a writer "
            'that has its file, as in callback=VTKWriter("levels.pvd").'
        )
    path = Path(filename).resolve()
    if (path.exists() and not path.is_file()) or open_stream(path) is not None:
        raise ValueError(f"filename must name a regular file, but {str(filename)!r} is not one.")
    return path


def _prepare(path: Path) -> None:
    """Fail here, where all ranks hear of it, if the file cannot be written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()


def _drawable(fields: dict[str, fd.Function]) -> Iterator[fd.Function]:
    for name, field in fields.items():
        for index, part in enumerate(field.subfunctions):
            V = part.function_space()
            label = f"{name}_{index}" if len(field.subfunctions) > 1 else name
            if is_real(V):
                in_cells = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0), name=label)
                yield in_cells.assign(float(part))
            else:
                yield fd.Function(V, val=part.dat, name=label)


class VTKWriter:
    """A ``callback`` that writes each level for ParaView, as one step of a time series.

    The fields are ``solution``, ``adjoint`` and ``indicators``. On a mixed space they are
    ``solution_0``, ``solution_1`` and so on. It needs the ``vtk`` extra.

    Of an `AdaptiveTimeSolver` it writes the trajectory, and each call replaces the series. Call it
    with the solver after the run to write the last level alone.

    Parameters
    ----------
    filename
        The ``.pvd`` file. The first level replaces it, and later solves add to it.
    times
        Those at which to write a run in time; by default its start and the end of each step.
    **kwargs
        Passed to Firedrake's ``VTKFile``, such as ``target_degree`` or ``mode="a"``.
    """

    def __init__(
        self, filename: str | os.PathLike, *, times: Iterable[float] | None = None, **kwargs: object
    ) -> None:
        self._path, self._times = _path(filename), None if times is None else list(times)
        if self._path.suffix != ".pvd":
            raise ValueError(f"filename must end in .pvd, but is {str(filename)!r}.")
        try:
            from firedrake.output.vtk_output import VTKFile
        except ImportError as error:
            raise ImportError("VTKWriter needs VTK. Run: pip install vtk") from error
        self._open = lambda comm: VTKFile(str(self._path), comm=comm, adaptive=True, **kwargs)
        self._file: VTKFile | None = None

    def __call__(self, solver: _Solver) -> None:
        if self._times is not None and not hasattr(solver, "trajectory"):
            raise TypeError("VTKWriter's times are for an AdaptiveTimeSolver. Leave them out.")
        if self._file is None or hasattr(solver, "trajectory"):
            comm = solver.mesh.comm
            pieces = self._path.with_suffix("")
            _on_first_rank(lambda: pieces.mkdir(parents=True, exist_ok=True), comm)
            self._file = self._open(comm)
        if hasattr(solver, "trajectory"):
            for time, solution in solver.trajectory(self._times):
                self._file.write(*_drawable(named(solution)), time=time)
        else:
            self._file.write(*_drawable(_fields(solver)))


class CheckpointWriter:
    """A ``callback`` that keeps the last finished level in a Firedrake ``CheckpointFile``.

    The file holds the mesh, under the name of the first mesh, and the functions ``solution``,
    ``adjoint`` and ``indicators``. Each level is written to ``filename + ".partial"`` and then
    renamed, so a run that is killed during a write leaves the level before it readable.

    Parameters
    ----------
    filename
        The HDF5 file. Each level replaces it.
    """

    def __init__(self, filename: str | os.PathLike) -> None:
        self._path = _path(filename)
        self._partial = self._path.with_name(self._path.name + ".partial")

    def __call__(self, solver: _Solver) -> None:
        comm = solver.mesh.comm
        _on_first_rank(lambda: _prepare(self._partial), comm)
        with fd.CheckpointFile(str(self._partial), "w", comm=comm) as file:
            file.save_mesh(solver.mesh)
            for name, field in _fields(solver).items():
                file.save_function(field, name=name)
        comm.barrier()
        _on_first_rank(self._publish, comm)

    def _publish(self) -> None:
        # Without this, a power cut could leave the new name on data that never reached the disk.
        with self._partial.open("rb+") as file:
            os.fsync(file.fileno())
        self._partial.replace(self._path)
