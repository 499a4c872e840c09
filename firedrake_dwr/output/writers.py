"""Callbacks that write each level's fields to disk."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import firedrake as fd
from mpi4py import MPI

from firedrake_dwr.collective import collectively
from firedrake_dwr.records.export import open_stream
from firedrake_dwr.symbolic.enrichment import is_real


class _Solver(Protocol):
    @property
    def mesh(self) -> fd.MeshGeometry: ...

    @property
    def indicators(self) -> fd.Function: ...

    @property
    def adjoint_solution(self) -> fd.Function: ...

    def get_solution(self) -> fd.Function: ...


@runtime_checkable
class _WithOwnFields(Protocol):
    mesh: fd.MeshGeometry
    indicators: fd.Function

    def _fields(self) -> dict[str, fd.Function]: ...


@runtime_checkable
class _InTime(Protocol):
    def trajectory(self) -> Iterator[tuple[float, fd.Function]]: ...


def _fields(solver: _Solver | _WithOwnFields) -> dict[str, fd.Function]:
    if isinstance(solver, _WithOwnFields):
        return solver._fields() | {"indicators": solver.indicators}
    fields = {"solution": solver.get_solution(), "adjoint": solver.adjoint_solution}
    return fields | {"indicators": solver.indicators}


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


def _drawable(part: fd.Function, name: str) -> fd.Function:
    V = part.function_space()
    if not is_real(V):
        return fd.Function(V, val=part.dat, name=name)
    in_cells = fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0), name=name)
    return in_cells.assign(float(part))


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
    **kwargs
        Passed to Firedrake's ``VTKFile``, such as ``target_degree`` or ``mode="a"``.
    """

    def __init__(self, filename: str | os.PathLike, **kwargs: Any) -> None:
        self._path = _path(filename)
        if self._path.suffix != ".pvd":
            raise ValueError(f"filename must end in .pvd, but is {str(filename)!r}.")
        try:
            from firedrake.output.vtk_output import VTKFile
        except ImportError as error:
            raise ImportError("VTKWriter needs VTK. Run: pip install vtk") from error
        self._open = lambda comm: VTKFile(str(self._path), comm=comm, adaptive=True, **kwargs)
        self._file: Any = None

    def __call__(self, solver: _Solver | _WithOwnFields) -> None:
        if self._file is None or isinstance(solver, _InTime):
            comm = solver.mesh.comm
            pieces = self._path.with_suffix("")
            _on_first_rank(lambda: pieces.mkdir(parents=True, exist_ok=True), comm)
            self._file = self._open(comm)
        if not isinstance(solver, _InTime):
            self._write(_fields(solver))
            return
        for time, solution in solver.trajectory():
            self._write({"solution": solution}, time)

    def _write(self, fields: dict[str, fd.Function], time: float | None = None) -> None:
        functions = []
        for name, field in fields.items():
            for index, part in enumerate(field.subfunctions):
                label = f"{name}_{index}" if len(field.subfunctions) > 1 else name
                functions.append(_drawable(part, label))
        self._file.write(*functions, time=time)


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

    def __call__(self, solver: _Solver | _WithOwnFields) -> None:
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
