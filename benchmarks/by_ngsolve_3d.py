"""The loop of ``by_ngsolve.py`` for linear problems on tetrahedra, solved by CG and BDDC.

python benchmarks/by_ngsolve_3d.py fichera|beam ERROR DEGREE
"""

from __future__ import annotations

import itertools
import time

import ngsolve as ng
import numpy as np
from by_ngsolve import flag_half, main
from netgen.meshing import Mesh as NetgenMesh
from ngsolve import CF, GridFunction, InnerProduct, ds, dx, grad


def cubes(corners: np.ndarray, regions: dict[str, float | None]) -> ng.Mesh:
    """Cubes of side ½, in six tetrahedra each. A region is the boundary at an x, or the rest."""
    steps = np.array([np.eye(4, 3, -1)[[0, *order]] for order in itertools.permutations((1, 2, 3))])
    paths = (corners[:, None, None] + steps.cumsum(axis=1)).reshape(-1, 4, 3)
    is_turned = np.linalg.det(paths[:, 1:] - paths[:, :1]) > 0
    paths[is_turned] = paths[is_turned][:, [1, 0, 2, 3]]
    points, cells = np.unique(paths.reshape(-1, 3) / 2, axis=0, return_inverse=True)
    cells = cells.reshape(-1, 4).astype(np.int32)
    sides = cells[:, [[1, 3, 2], [0, 2, 3], [0, 3, 1], [0, 1, 2]]].reshape(-1, 3)
    _, first, count = np.unique(np.sort(sides), axis=0, return_index=True, return_counts=True)
    left, mesh = sides[first[count == 1]], NetgenMesh(dim=3)
    mesh.AddPoints(points)
    mesh.AddElements(3, mesh.AddRegion("inside", dim=3), cells, base=0)
    for name, x in regions.items():
        chosen = (points[left, 0] == x).all(axis=1) | (x is None)
        mesh.AddElements(2, mesh.AddRegion(name, dim=2), left[chosen], base=0)
        left = left[~chosen]
    return ng.Mesh(mesh)


class Fichera:
    exact, load, kind, is_self_adjoint = 0.397968, CF(1), ng.H1, True

    def __init__(self) -> None:
        corners = np.array(list(np.ndindex(4, 4, 4))) - 2
        self.mesh = cubes(corners[corners.min(axis=1) < 0], {"fixed": None})

    def flux(self, slope: CF) -> CF:
        return slope

    def goal(self, u: CF) -> ng.comp.SumOfIntegrals:
        return u * dx


class Beam:
    exact, load, kind, is_self_adjoint = -0.400483, CF((0, 0, -1)), ng.VectorH1, False

    def __init__(self) -> None:
        self.mesh = cubes(np.array(list(np.ndindex(8, 2, 2))), {"fixed": 0, "tip": 4, "free": None})

    def flux(self, slope: CF) -> CF:
        return 1000 / 1.3 * ng.Sym(slope) + 300 / (1.3 * 0.4) * ng.Trace(slope) * ng.Id(3)

    def goal(self, u: CF) -> ng.comp.SumOfIntegrals:
        return u[2] * ds("tip")


class System:
    def __init__(self, problem: Fichera | Beam, degree: int) -> None:
        self.space = problem.kind(problem.mesh, order=degree, dirichlet="fixed")
        trial, self.test = self.space.TnT()
        density = InnerProduct(problem.flux(grad(trial)), grad(self.test))
        self.form = ng.BilinearForm(density.Compile() * dx, symmetric=True)
        self.bddc = ng.Preconditioner(self.form, "bddc", inverse="sparsecholesky")
        self.form.Assemble()

    def solved(self, load: ng.comp.SumOfIntegrals, tolerance: float) -> GridFunction:
        x, b = GridFunction(self.space), ng.LinearForm(load).Assemble().vec
        x.vec.data = ng.CGSolver(self.form.mat, self.bddc.mat, tol=tolerance, maxiter=500) * b
        return x


def run(name: str, error: float, degree: int) -> dict[str, float]:
    problem = {"fichera": Fichera, "beam": Beam}[name]()
    mesh, started = problem.mesh, time.perf_counter()
    while True:
        low = System(problem, degree)
        u = low.solved(problem.load * low.test * dx, 1e-6)
        if abs(left := problem.exact - ng.Integrate(problem.goal(u), mesh)) <= error:
            return {"seconds": time.perf_counter() - started, "error": left, "dofs": u.space.ndof}
        z = u if problem.is_self_adjoint else low.solved(problem.goal(low.test), 1e-6)
        high = System(problem, degree + 1)
        z2 = high.solved(problem.goal(high.test), 1e-5)
        hat, stress = ng.H1(mesh, order=1).TestFunction(), problem.flux(grad(u))
        inside = InnerProduct(stress, grad(z2) - grad(z)) - problem.load * (z2 - z)
        density = (inside * hat + stress * (z2 - z) * grad(hat)).Compile()
        residual = ng.LinearForm(density * dx(bonus_intorder=2 * degree - 2)).Assemble()
        flag_half(mesh.ngmesh.Elements3D().NumPy(), 4, residual.vec.FV().NumPy())
        mesh.ngmesh.Elements2D().NumPy()["refine"] = False
        mesh.Refine()


if __name__ == "__main__":
    main(run)
