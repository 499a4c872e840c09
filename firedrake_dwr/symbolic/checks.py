"""Refusals of problems and goals that the method cannot treat, before anything is solved."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.utils import complex_mode
from ufl.core.base_form_operator import BaseFormOperator

from firedrake_dwr._backend.objects import has_assigned_nodes
from firedrake_dwr.symbolic.enrichment import Space, is_real
from firedrake_dwr.symbolic.terms import Region, Terms

_REGIONS = {"cell": "cells", "exterior": "boundary facets", "interior": "interior facets"}


def checked_conditions(bcs: object) -> list[fd.DirichletBC]:
    """As a list, from one condition, several or None."""
    listed = list(bcs) if isinstance(bcs, list | tuple) else [] if bcs is None else [bcs]
    for bc in listed:
        if not isinstance(bc, fd.DirichletBC):
            raise ValueError(
                f"{type(bc).__name__} is not supported. Use DirichletBC, or impose the condition "
                "weakly in the form."
            )
    return listed


def has_own_nodes(bc: fd.DirichletBC) -> bool:
    """Whether the condition chooses other nodes than those of its label. Collective."""
    if type(bc).nodes is not fd.DirichletBC.nodes:
        return True
    V = bc.function_space()
    if not V.comm.allreduce(has_assigned_nodes(bc)):
        return False
    try:
        check_boundary_labels(bc)
        labelled = fd.DirichletBC(V, 0, bc.sub_domain).nodes
    except ValueError:
        return True
    return bool(V.comm.allreduce(not np.array_equal(np.unique(labelled), np.unique(bc.nodes))))


def check_spaces(V: Space, test_space: Space) -> None:
    """Refuse what cannot be rewritten on another space or mesh."""
    if complex_mode:
        raise ValueError("Complex builds of Firedrake are not supported. Use a real build.")
    if len({field.mesh() for field in V}) > 1:
        raise ValueError("Several meshes in one problem are not supported. Use labels on one mesh.")
    if all(is_real(field) for field in V):
        raise ValueError("The solution lies in Real alone, so it has no discretisation error.")
    if test_space.ufl_element() != V.ufl_element():
        raise ValueError(
            "The test space differs from the solution's space, which is not supported. Write a "
            "Petrov-Galerkin method with test functions of the same space, as SUPG does."
        )
    mesh = V.mesh().unique()
    if mesh.variable_layers:
        raise ValueError(
            "Extruded meshes with variable layers are not supported. Use fixed layers."
        )


def check_terms(terms: Terms, mesh: fd.MeshGeometry, label: str) -> None:
    """Refuse foreign meshes, missing labels and operators that UFL cannot differentiate."""
    searched = [each for _, x in terms.points if isinstance(x, Region) for each in x.measures]
    regions: list[ufl.Integral | ufl.Measure] = [*terms.form.integrals(), *searched]
    meshes = {each.ufl_domain() or mesh for each in regions}
    for node in terms.nodes():
        if isinstance(node, BaseFormOperator):
            raise ValueError(
                f"{label} holds a {type(node).__name__}. External operators and interpolate() "
                "inside a form are not supported: write the expression in UFL."
            )
        if isinstance(node, ufl.Coefficient | ufl.Argument | ufl.classes.GeometricQuantity):
            meshes.update(ufl.domain.extract_domains(node))
        if isinstance(node, ufl.Coefficient) and node.ufl_element().family() == "Quadrature":
            raise ValueError(
                f"{label} holds a Function in a Quadrature space, which is tied to one rule on "
                "one mesh. Use the expression itself, or project it into a DG space."
            )
    if meshes - {mesh}:
        raise ValueError(
            f"{label} lives on another mesh than the solution, or on several meshes, which is not "
            "supported. Interpolate its functions onto the solution's mesh, and integrate there."
        )
    for each in regions:
        _check_region(each, mesh, label)
    for _, point in terms.points:
        if point and len(point) != mesh.geometric_dimension:
            raise ValueError(
                f"{label} has the point {point}, but the mesh's points have "
                f"{mesh.geometric_dimension} coordinates."
            )


def _check_region(integral: ufl.Integral | ufl.Measure, mesh: fd.MeshGeometry, label: str) -> None:
    if integral.subdomain_data() is not None:
        raise ValueError(
            f"{label} uses subdomain_data, which a new mesh lacks. Label the cells with "
            "RelabeledMesh, and integrate over that label."
        )
    kind, region = integral.integral_type(), integral.subdomain_id()
    for marker in region if isinstance(region, tuple) else (region,):
        if isinstance(marker, str):
            continue
        try:
            size = mesh.measure_set(kind, marker).size
        except LookupError:
            size = 0
        if not mesh.comm.allreduce(size):
            entities = _REGIONS[kind.split("_")[0]]
            verb = "integrates" if isinstance(integral, ufl.Integral) else "is sought"
            raise ValueError(
                f"{label} {verb} over the label {marker}, but none of the mesh's {entities} "
                f"has it. {_known_labels(mesh)}"
            )


def check_boundary_labels(bc: fd.DirichletBC) -> None:
    V = bc.function_space()
    for marker in bc.sub_domain:
        if isinstance(marker, int) and marker not in _labels(V.mesh(), "Face Sets"):
            raise ValueError(
                f"A DirichletBC is on the label {marker}, which the mesh lacks. "
                f"{_known_labels(V.mesh())}"
            )


def _labels(mesh: fd.MeshGeometry, name: str) -> list[int]:
    plex = mesh.topology_dm
    local = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
    return sorted(set().union(*mesh.comm.allgather(local)))


def _known_labels(mesh: fd.MeshGeometry) -> str:
    cells, facets = _labels(mesh, "Cell Sets"), _labels(mesh, "Face Sets")
    return f"Its cell labels are {cells}, and its facet labels are {facets}."
