"""Peaks, contact, CAD and solves in a row, with known answers. Each function returns a `Case`."""

from __future__ import annotations

import functools
import math
import tempfile

import firedrake as fd
import numpy as np
import problems
from firedrake import ds, dx, grad, inner, sqrt, sym, tr
from problems import Case

from firedrake_dwr import Maximum, PointValue, Reaction

TORSION = {"value": 0.0736713532815, "slope": 0.3376572416568}
BALL = {"integral": 3.982845819129, "force": 4.274195941869}
CHAIN = {"integral": 0.001702510524718, "centre": 0.004062352660675}

_folder = functools.cache(tempfile.TemporaryDirectory)


def torsion(goal: str = "value", degree: int = 1, at_known_place: bool = False) -> Case:
    """The Poisson problem's largest "value", or its largest "slope", which four places share."""
    problem = problems.poisson(degree, n=5).problem
    u = problem.u
    size, place = (u, (0.5, 0.5)) if goal == "value" else (sqrt(inner(grad(u), grad(u))), (0.5, 0))
    return Case(
        problem, PointValue(size, place) if at_known_place else Maximum(size), TORSION[goal]
    )


def _meshed(face: object, size: float, degree: int) -> tuple[fd.MeshGeometry, dict[str, list]]:
    """The mesh of a plane face, and the ids of its named edges."""
    from netgen.occ import OCCGeometry

    drawn = OCCGeometry(face, dim=2).GenerateMesh(maxh=size)
    names = drawn.GetRegionNames(codim=1)
    ids = {name: [i for i, each in enumerate(names, 1) if each == name] for name in names}
    return fd.Mesh(drawn, netgen_flags={"degree": degree}), ids


def membrane(at_known_place: bool = False) -> Case:
    """NAFEMS LE1: the largest stress σ_yy, in MPa, of an elliptic membrane under tension."""
    from netgen.occ import WorkPlane, X, Y

    outer, inner_one = (WorkPlane().Ellipse(*axes).Face() for axes in ((3.25, 2.75), (2, 1)))
    outer.edges.name = "loaded"
    face = (outer - inner_one) * WorkPlane().Rectangle(4, 4).Face()
    face.edges.Min(X).name, face.edges.Min(Y).name = "left", "bottom"
    mesh, ids = _meshed(face, 0.6, 2)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    u, v = fd.Function(V, name="u"), fd.TestFunction(V)
    stress = 210e3 / 0.91 * (0.7 * sym(grad(u)) + 0.3 * tr(grad(u)) * fd.Identity(2))
    F = inner(stress, grad(v)) * dx - 10 * inner(fd.FacetNormal(mesh), v) * ds(tuple(ids["loaded"]))
    bcs = [fd.DirichletBC(V.sub(i), 0, ids[side]) for i, side in enumerate(("left", "bottom"))]
    goal = PointValue(stress[1, 1], (2, 0)) if at_known_place else Maximum(stress[1, 1])
    return Case(fd.NonlinearVariationalProblem(F, u, bcs), goal, 92.66)


def ball(goal: str = "integral", degree: int = 1) -> Case:
    """A membrane over the unit ball: the "integral" of its height, or the contact "force"."""
    from netgen.occ import WorkPlane

    mesh, _ = _meshed(WorkPlane().Circle(2).Face(), 0.6, degree)
    V, x = fd.FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    u, v, r, rim = fd.Function(V, name="u"), fd.TestFunction(V), sqrt(inner(x, x)), 0.19**0.5
    obstacle = fd.conditional(r < 0.9, sqrt(abs(1 - r**2)), rim - 0.9 / rim * (r - 0.9))
    bc = fd.DirichletBC(V, 0, "on_boundary")
    problem = fd.NonlinearVariationalProblem(inner(grad(u), grad(v)) * dx, u, bc)
    goals = {"integral": u * dx, "force": Reaction("bounds")}
    return Case(problem, goals[goal], BALL[goal], bounds=(obstacle, None))


def hertz(depth: float = 1e-6) -> Case:
    """Half a unit ball, pressed so deep onto a floor. Hertz's force is off by about √depth."""
    from netgen.occ import WorkPlane, X, Y

    face = WorkPlane().Circle(0, 1, 1).Face() * WorkPlane().Rectangle(1, 1).Face()
    face.edges.Min(X).name, face.edges.Max(Y).name = "axis", "top"
    mesh, ids = _meshed(face, 0.3, 2)
    V, (r, y) = fd.VectorFunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    u, v, poisson = fd.Function(V, name="u"), fd.TestFunction(V), 0.3
    strain, tested = (
        fd.as_vector([w[0].dx(0), w[1].dx(1), w[0] / r, (w[0].dx(1) + w[1].dx(0)) / 2**0.5])
        for w in (u, v)
    )
    volume = fd.Constant((1, 1, 1, 0))
    stress = (strain + poisson / (1 - 2 * poisson) * inner(volume, strain) * volume) / (1 + poisson)
    F = inner(stress, tested) * 2 * math.pi * r * dx(degree=6)
    bcs = [fd.DirichletBC(V.sub(0), 0, ids["axis"]), fd.DirichletBC(V.sub(1), -depth, ids["top"])]
    force = 4 / 3 * depth**1.5 / (1 - poisson**2)
    problem = fd.NonlinearVariationalProblem(F, u, bcs)
    return Case(problem, Reaction("bounds", (0, 1)), force, bounds=((-np.inf, -y), None))


def ellipse(axes: tuple[float, float] = (2, 1), size: float = 0.6, degree: int = 1) -> Case:
    """−Δu = 1 on a polygon that stands for the ellipse in a STEP file, and the integral of u."""
    from netgen.occ import WorkPlane

    (a, b), face = axes, WorkPlane().Ellipse(*axes).Face()
    face.WriteStep(path := f"{_folder().name}/{a} by {b}.step")
    mesh = fd.Mesh(_meshed(face, size, 1)[0].coordinates.copy(deepcopy=True))
    problem, u = problems.laplace(mesh, degree)
    return Case(problem, u * dx, math.pi * a**3 * b**3 / (4 * (a**2 + b**2)), {"snap": path})


def chain(goal: str = "integral", degrees: tuple[int, int] = (1, 1)) -> Case:
    """−ΔT = 1 and then −Δw = T: the "integral" of w, or its value at the "centre"."""
    first = problems.poisson(degrees[0]).problem
    V = fd.FunctionSpace(first.u.function_space().mesh(), "CG", degrees[1])
    w, v = fd.Function(V, name="w"), fd.TestFunction(V)
    a, bc = inner(grad(fd.TrialFunction(V)), grad(v)) * dx, fd.DirichletBC(V, 0, "on_boundary")
    goals = {"integral": w * dx, "centre": PointValue(w, (0.5, 0.5))}
    second = fd.LinearVariationalProblem(a, first.u * v * dx, w, bc)
    return Case([first, second], goals[goal], CHAIN[goal])
