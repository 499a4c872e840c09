"""The enriched counterpart of an element or a function space."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TypeAlias

import finat.ufl as elements
import firedrake as fd
from finat.element_factory import create_element

from firedrake_dwr._backend.objects import summands, wrapped_element

Element: TypeAlias = elements.FiniteElementBase
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
Degrees: TypeAlias = int | Sequence[int]


def enrich(V: Space, degrees: int | Sequence[int] = 1) -> Space:
    """Return the function space of higher degree that contains `V`.

    It has the same mesh, family, variant, shape and symmetry. ``Real`` components stay as
    they are.

    Parameters
    ----------
    V
        A function space.
    degrees
        The degrees to add: one number, or one for each component of a mixed space.
    """
    if not isinstance(V, fd.functionspaceimpl.WithGeometry):
        raise TypeError(f"V must be a function space, not a {type(V).__name__}.")
    fields = [
        fd.FunctionSpace(field.mesh(), raised(field.ufl_element(), increment), name=field.name)
        for field, increment in zip(V, increments(V, degrees, "degrees"), strict=True)
    ]
    return fd.MixedFunctionSpace(fields, name=V.name) if is_mixed(V) else fields[0]


def increments(V: Space, degrees: Degrees, argument: str) -> tuple[int, ...]:
    """Check `degrees`, and return one number for each field of `V`."""
    listed: tuple = tuple(degrees) if isinstance(degrees, list | tuple) else (degrees,) * len(V)
    allowed = f"a positive integer, or one integer for each of the {len(V)} components"
    message = f"{argument} must be {allowed}, not {degrees!r}."
    if any(isinstance(entry, bool) or not isinstance(entry, Integral) for entry in listed):
        raise TypeError(message)
    if len(listed) != len(V) or min(listed) < 0 or max(listed) == 0:
        raise ValueError(message)
    return tuple(int(entry) for entry in listed)


def is_mixed(V: Space) -> bool:
    """Whether `V` is a mixed space, if only of one field."""
    return type(V.ufl_element()) is elements.MixedElement


def is_real(V: Space) -> bool:
    """Whether `V` holds the constants of the whole mesh."""
    return V.ufl_element().family() == "Real"


def goal_order(V: Space) -> int:
    """The power of h at which a smooth goal's error falls: twice the best field's degree."""

    def degree(element: Element) -> int:
        # The divergence or curl of these is as good as the gradient of Lagrange's next degree.
        if element.mapping() in ("contravariant Piola", "covariant Piola"):
            return element.embedded_superdegree
        bubbly = isinstance(_scalar(element), elements.EnrichedElement)
        parts = summands(_scalar(element)) if bubbly else [element]
        return max(part.embedded_subdegree for part in parts)

    return max(1, *(2 * degree(field.ufl_element()) for field in V))


def _scalar(element: Element) -> Element:
    blocked = isinstance(element, elements.VectorElement | elements.TensorElement)
    return element.sub_elements[0] if blocked else element


def raised(element: Element, increment: int) -> Element:
    """The element of the same kind whose degree is higher by `increment`."""
    if increment == 0 or element.family() == "Real":
        return element
    if _scalar(element) is not element:
        return element.reconstruct(sub_element=raised(_scalar(element), increment))
    if isinstance(element, elements.EnrichedElement | elements.NodalEnrichedElement):
        parts = [raised(part, increment) for part in summands(element)]
        return type(element)(*_without_repeated_bubbles(parts))
    if isinstance(element, elements.TensorProductElement):
        factors = (raised(factor, increment) for factor in element.factor_elements)
        return elements.TensorProductElement(*factors, cell=element.cell)
    if isinstance(element, elements.RestrictedElement):
        return element.reconstruct(element=raised(element.sub_element(), increment))
    if isinstance(element, elements.HDivElement | elements.HCurlElement | elements.BrokenElement):
        return type(element)(raised(wrapped_element(element), increment))
    try:
        higher = element.reconstruct(degree=element.degree() + increment)
        create_element(higher)
        return higher
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"The element {element} has no counterpart of a higher degree, which the error "
            "estimate needs. Use a family of any degree, such as Lagrange, DG, RT, BDM or Nedelec."
        ) from error


def _without_repeated_bubbles(parts: list[Element]) -> list[Element]:
    """P₃ + B₄ holds the cubic bubble twice, so Lagrange must give up its interior nodes."""
    bubble = max((part.degree() for part in parts if part.family() == "Bubble"), default=0)
    return [
        elements.RestrictedElement(part, "facet")
        if part.family() == "Lagrange" and part.cell.topological_dimension < part.degree() <= bubble
        else part
        for part in parts
    ]
