"""The single measurements of ``speed.py``, which calls each in a process of its own."""

from __future__ import annotations

import itertools
import json
import linecache
import os
import resource
import sys
import time
import warnings
from typing import Any

import firedrake as fd
import numpy as np
import problems
import solids
import spectra
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

_STARTED = float(os.environ.get("BENCHMARK_STARTED", time.time()))
# Large enough to meet every kernel, those of the rough enriched solves too.
_WARM_UP_DOFS = 8000
_COLLECTIVES = (".allreduce(", ".allgather(", ".alltoall", ".bcast(", "scan(")


def _timed(name: str, arguments: list, warm: bool, **keywords: Any) -> dict[str, float]:
    make = getattr(solids if name in solids.__all__ else problems, name)
    if warm:
        make(*arguments).solver(max_dofs=2 * _WARM_UP_DOFS).solve()
    case, idle = make(*arguments), _peak_memory()
    started = time.perf_counter()
    solver = case.solver(**keywords)
    solver.solve()
    return {
        "seconds": time.perf_counter() - started,
        "error": solver.estimate.error,
        "dofs": solver.history[-1].dofs,
        "bytes": _peak_memory(),
        "idle bytes": idle,
    }


def _peak_memory() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def adaptive(name: str, arguments: list, error: float) -> dict[str, float]:
    return _timed(name, arguments, True, tolerance=error)


def once(name: str, arguments: list, keywords: dict[str, Any]) -> dict[str, float]:
    warnings.simplefilter("ignore")
    return _timed(name, arguments, False, **keywords)


def best(name: str, arguments: list, keywords: dict[str, Any], runs: int) -> dict[str, float]:
    return min((once(name, arguments, keywords) for _ in range(runs)), key=lambda x: x["seconds"])


def plain_poisson(dofs: int) -> dict[str, float]:
    """One solve by CG and hypre. Making its mesh counts for the memory, but not for the time."""
    parameters = {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "hypre", "ksp_rtol": 1e-8}
    for side in (8, round(dofs**0.5) - 1):
        idle, mesh = _peak_memory(), fd.UnitSquareMesh(side, side)
        started = time.perf_counter()
        problem, u = problems.laplace(mesh, 1)
        fd.NonlinearVariationalSolver(problem, solver_parameters=parameters).solve()
        fd.assemble(u * fd.dx)
    seconds, dofs = time.perf_counter() - started, u.function_space().dim()
    return {"seconds": seconds, "dofs": dofs, "bytes": _peak_memory(), "idle bytes": idle}


def first_run(name: str, arguments: list, keywords: dict[str, Any] | None) -> float:
    """A whole script's seconds: an adaptive one, or without `keywords` one on the first mesh."""
    case = getattr(problems, name)(*arguments[: bool(keywords)])
    if keywords:
        case.solver(**keywords).solve()
    else:
        fd.assemble(case.solved().goal)
    return time.time() - _STARTED


def eigenvalue_times() -> list[dict[str, float]]:
    """Ten digits of the L's first eigenvalue, and one plain solve on a uniform mesh."""

    def adapted() -> tuple[float, int]:
        solver = spectra.drum().solver(1, relative_tolerance=1e-10, max_degree=6)
        solver.solve()
        return solver.eigenvalue(0), solver.history[-1].dofs

    def uniform(mesh: fd.MeshGeometry) -> tuple[float, int]:
        problem = spectra.laplacian(mesh, 2)
        parameters = {"eps_gen_hermitian": None, "st_type": "sinvert", "eps_target": 0}
        solver = fd.LinearEigensolver(problem, 1, solver_parameters=parameters)
        solver.solve()
        return solver.eigenvalue(0).real, problem.output_space.dim()

    meshes, results = fd.MeshHierarchy(spectra.l_mesh(), 6), []
    adapted(), uniform(meshes[1])
    for run in (adapted, lambda: uniform(meshes[-1])):
        started = time.perf_counter()
        value, dofs = run()
        error = value / spectra.L_DRUM[0] - 1
        results.append({"seconds": time.perf_counter() - started, "dofs": dofs, "error": error})
    return results


def hand_written(name: str, arguments: list, error: float) -> dict[str, float]:
    """The time to the first level that has that true error, and keeps it on the next."""
    # It needs this version's insides, and the other measurements may run on an earlier one.
    import by_hand

    make = getattr(problems, name)
    list(itertools.islice(by_hand.levels(make(*arguments)), 3))
    case, candidate = make(*arguments), None
    started = time.perf_counter()
    for reached, dofs in by_hand.levels(case):
        # An error that changes its sign passes through any target.
        if abs(reached) > error:
            candidate = None
        elif candidate:
            break
        else:
            candidate = {"seconds": time.perf_counter() - started, "error": reached, "dofs": dofs}
    return candidate


def stage_times(name: str, arguments: list, dofs: int) -> list[tuple[int, float, float]]:
    """The primal solve against the estimate, on the large levels with recovered weights."""
    PETSc.Log.begin()
    make = getattr(problems, name)
    make(*arguments).solver(max_dofs=_WARM_UP_DOFS).solve()

    def clock() -> list[float]:
        groups = [
            ["DWRPrimal"],
            ["DWREnrich", "DWRWeights", "DWREstimate", "DWRLocalise", "DWRMark"],
        ]
        return [sum(PETSc.Log.Event(e).getPerfInfo()["time"] for e in group) for group in groups]

    readings = [clock()]
    solver = make(*arguments).solver(max_dofs=dofs, callback=lambda _: readings.append(clock()))
    solver.solve()
    return [
        (level.dofs, *seconds)
        for level, seconds in zip(solver.history, np.diff(readings, axis=0), strict=True)
        if level.dofs >= 50_000 and len(level.estimate.steps) == 1
    ]


def modelling_times(name: str, tolerance: float) -> list[float]:
    """The best of several runs in turn, without the estimate of data or geometry and with it."""
    warnings.simplefilter("ignore")

    def seconds(is_estimated: bool) -> float:
        if name == "disc":
            case = problems.polygon_disc(3, snap=None if is_estimated else False)
        else:
            case = problems.interpolated_source()
            case.keywords["data"] = {} if is_estimated else dict.fromkeys(case.keywords["data"])
        started = time.perf_counter()
        case.solver(tolerance=tolerance).solve()
        return time.perf_counter() - started

    return np.min([[seconds(False), seconds(True)] for _ in range(5)], axis=0).tolist()


def traffic() -> list[float]:
    """The communication of the busiest rank on one level of the Poisson problem."""
    PETSc.Log.begin()
    calls = 0

    def count(frame: Any, event: str, _: Any) -> Any:
        """PETSc's log does not see mpi4py, so count the lines of the package that call it."""
        nonlocal calls
        if not frame.f_globals.get("__name__", "").startswith("firedrake_dwr"):
            return None
        line = linecache.getline(frame.f_code.co_filename, frame.f_lineno or 0)
        calls += event == "line" and any(name in line.lower() for name in _COLLECTIVES)
        return count

    def read() -> list[float]:
        level = PETSc.Log.Event("DWRLevel").getPerfInfo()
        size = level["messageLength"] / 1e3
        return [level["numMessages"], size, level["numReductions"], calls]

    readings = []
    solver = problems.poisson().solver(max_dofs=50_000, callback=lambda _: readings.append(read()))
    sys.settrace(count)
    solver.solve()
    sys.settrace(None)
    counts = np.max(COMM_WORLD.allgather(np.subtract(readings[-2], readings[-3])), axis=0)
    return [solver.history[-2].dofs, *counts]


if __name__ == "__main__":
    function, given = json.loads(sys.argv[1])
    result = globals()[function](*given)
    PETSc.Sys.Print(json.dumps(result))
