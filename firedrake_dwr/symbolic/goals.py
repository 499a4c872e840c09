"""Goals: integrals and point values, and arithmetic on them."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from firedrake_dwr.symbolic.terms import Expr, Terms, followed, present

Operand: TypeAlias = "Goal | ufl.Form | fd.Constant | float"
#: A leaf, or an operation and its two operands.
Tree: TypeAlias = "Terms | fd.Constant | float | tuple[Callable, Tree, Tree]"

# The partial derivatives of a ∘ b.
_PARTIALS: dict[Callable, tuple[Callable, Callable]] = {
    operator.add: (lambda a, b: 1.0, lambda a, b: 1.0),
    operator.sub: (lambda a, b: 1.0, lambda a, b: -1.0),
    operator.mul: (lambda a, b: b, lambda a, b: a),
    operator.truediv: (lambda a, b: 1 / b, lambda a, b: -a / b**2),
    operator.pow: (lambda a, b: b * a ** (b - 1), lambda a, b: a**b * np.log(a)),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class InTime(Terms):
    """The atom that is made of a `goal` over a span of time. It has no terms of its own."""

    kind: Literal["integral", "value", "maximum"]
    goal: Goal
    start: Expr | float | None
    end: Expr | float | None


class Goal:
    """A goal that takes part in arithmetic, differentiated by the chain rule.

    Goals combine with goals, 0-forms, numbers and scalar ``Constant`` objects through
    ``+``, ``-``, ``*``, ``/`` and ``**``, as in ``Goal(u**2*dx)**0.5``.

    Parameters
    ----------
    form
        A UFL 0-form.
    """

    # NumPy's scalars would otherwise try to broadcast over a goal.
    __array_ufunc__ = None

    def __init__(self, form: ufl.Form | Goal) -> None:
        self._tree: Tree = _tree_of_goal(form, "goal")

    def _combined(self, operation: Callable, left: Operand, right: Operand) -> Goal:
        operands = [_tree_of_operand(left), _tree_of_operand(right)]
        if any(operand is None for operand in operands):
            return NotImplemented
        result = object.__new__(Goal)
        result._tree = (operation, *operands)
        return result

    def __add__(self, other: Operand) -> Goal:
        return self._combined(operator.add, self, other)

    def __radd__(self, other: Operand) -> Goal:
        if isinstance(other, int) and other == 0:
            # Python's sum starts from zero.
            return self
        return self._combined(operator.add, other, self)

    def __sub__(self, other: Operand) -> Goal:
        return self._combined(operator.sub, self, other)

    def __rsub__(self, other: Operand) -> Goal:
        return self._combined(operator.sub, other, self)

    def __mul__(self, other: Operand) -> Goal:
        return self._combined(operator.mul, self, other)

    def __rmul__(self, other: Operand) -> Goal:
        return self._combined(operator.mul, other, self)

    def __truediv__(self, other: Operand) -> Goal:
        return self._combined(operator.truediv, self, other)

    def __rtruediv__(self, other: Operand) -> Goal:
        return self._combined(operator.truediv, other, self)

    def __pow__(self, other: Operand) -> Goal:
        return self._combined(operator.pow, self, other)

    def __rpow__(self, other: Operand) -> Goal:
        return self._combined(operator.pow, other, self)

    def __neg__(self) -> Goal:
        return -1 * self


class PointValue(Goal):
    """The value of a scalar expression at a point.

    Parameters
    ----------
    expr
        A scalar UFL expression, such as ``u``, ``u.dx(0)`` or ``split(w)[1]``. With the test
        function it is a point source, for the keyword ``data``.
    x
        The point's coordinates; on an interval, a number will do. A ``Constant`` among them is
        read anew for each solve.
    """

    def __init__(self, expr: ufl.core.expr.Expr, x: Sequence[float] | float) -> None:
        checked_scalar(expr, "PointValue")
        message = f"PointValue's x must be the finite coordinates of one point, not {x!r}."
        given: Any = x.tolist() if isinstance(x, np.ndarray) else x
        try:
            is_scalar = isinstance(given, Real) or getattr(given, "ufl_shape", None) == ()
            point = tuple(map(followed, [given] if is_scalar else given))
        except (TypeError, ValueError) as error:
            kind = ValueError if isinstance(given, Sequence) and np.ndim(given) > 1 else TypeError
            raise kind(message) from error
        if not np.isfinite(present(point)).all():
            raise ValueError(message)
        self._tree = Terms(points=((expr, point),))


def checked_scalar(expr: Expr, name: str) -> Expr:
    """The argument of the goal of that `name`."""
    if not isinstance(expr, Expr):
        raise TypeError(
            f"{name}'s expr must be a scalar UFL expression, not a {type(expr).__name__}."
        )
    if expr.ufl_shape or expr.ufl_free_indices:
        raise ValueError(
            f"{name}'s expr must be scalar, but has shape {expr.ufl_shape}. Pick a component, as "
            "in u[0], or a magnitude, as in sqrt(inner(u, u))."
        )
    return expr


Goals: TypeAlias = ufl.Form | Goal | Mapping[str, ufl.Form | Goal]


class GoalList:
    """The goals of any kind of problem: their `names`, if several, and each one's atoms."""

    def __init__(
        self,
        names: tuple[str | int, ...],
        labels: list[str],
        atoms_of: list[list[Terms]],
        constants: Sequence[fd.Constant] = (),
    ) -> None:
        self.names, self.labels, self.atoms_of, self.constants = names, labels, atoms_of, constants
        self.atoms = list(dict.fromkeys(atom for atoms in atoms_of for atom in atoms))

    def __len__(self) -> int:
        return len(self.labels)


class GoalSet(GoalList):
    """The user's goal or goals, as functions of a list of integrals and point values."""

    @classmethod
    def none(cls) -> GoalSet:
        """For a problem that only serves another."""
        empty = cls.__new__(cls)
        GoalList.__init__(empty, (), [], [])
        empty._trees, empty.is_affine = [], True
        return empty

    def __init__(self, goal: Goals) -> None:
        names = tuple(goal) if isinstance(goal, Mapping) else ()
        if isinstance(goal, Mapping) and not names:
            raise ValueError("goal is an empty dictionary. Give at least one goal.")
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"goal's keys must be strings, not {list(names)!r}.")
        labels = [f"goal[{name!r}]" for name in names] or ["goal"]
        goals = list(goal.values()) if isinstance(goal, Mapping) else [goal]
        self._trees = [_tree_of_goal(*pair) for pair in zip(goals, labels, strict=True)]
        leaves = [leaf for tree in self._trees for leaf in _leaves(tree)]
        constants = [leaf for leaf in leaves if isinstance(leaf, fd.Constant)]
        super().__init__(names, labels, [_atoms(tree) for tree in self._trees], constants)
        for label, atoms in zip(labels, self.atoms_of, strict=True):
            if any(map(_argument_numbers, atoms)):
                raise ValueError(
                    f"{label} holds a test or trial function. Write it in terms of the solution "
                    "Function."
                )
        self.is_affine = all(_is_affine(tree) for tree in self._trees)

    def atoms_in(self, goal: Goal | str | None) -> list[int]:
        """The indices of those in a `goal`, in the one of that name, or in any."""
        if isinstance(goal, str) and goal in self.names:
            held = self.atoms_of[self.names.index(goal)]
        else:
            held = (
                self.atoms if goal is None else _atoms(goal._tree) if isinstance(goal, Goal) else []
            )
        return [i for i, atom in enumerate(self.atoms) if atom in held]

    def single(self, index: int, prefix: str) -> GoalSet:
        """That goal alone, of the same atoms, with a `prefix` to its label."""
        one = copy.copy(self)
        one.names, one.labels = (), [prefix + self.labels[index]]
        one._trees, one.atoms_of = [self._trees[index]], [self.atoms_of[index]]
        return one

    def with_constant(self, old: object, new: fd.Constant | float) -> GoalSet:
        """Put `new` in the place of an operand, and return these goals."""

        def visit(tree: Tree) -> Tree:
            if isinstance(tree, tuple):
                return tree[0], visit(tree[1]), visit(tree[2])
            return new if tree is old else tree

        self._trees = list(map(visit, self._trees))
        return self

    def evaluate(
        self, atom_values: np.ndarray, variables: Sequence[Tree] | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each goal's value, and its derivatives by some `variables`, or else by the atoms."""
        leaves = self.atoms if variables is None else variables

        def visit(tree: Tree) -> tuple[np.float64, np.ndarray]:
            if not isinstance(tree, tuple):
                value = atom_values[self.atoms.index(tree)] if isinstance(tree, Terms) else tree
                return np.float64(float(value)), np.array([tree is x for x in leaves], dtype=float)
            operation, (a, da), (b, db) = tree[0], visit(tree[1]), visit(tree[2])
            gradient = np.zeros(len(leaves))
            for partial, inner in zip(_PARTIALS[operation], (da, db), strict=True):
                if inner.any():
                    gradient += partial(a, b) * inner
            return operation(a, b), gradient

        # What is not finite is reported by the estimator, with its level.
        with np.errstate(all="ignore"):
            values, gradients = zip(*map(visit, self._trees), strict=True)
        return np.array(values), np.array(gradients)


def as_load(load: Goal | ufl.Form) -> Terms | None:
    """Multiples and sums of 1-forms and of point values of the test function. Otherwise None."""

    def visit(tree: Tree) -> Any:
        if not isinstance(tree, tuple):
            return tree
        operation, left, right = tree[0], visit(tree[1]), visit(tree[2])
        if isinstance(left, Terms) and isinstance(right, Terms):
            return left + right.times(operation(0, 1))
        if isinstance(left, Terms):
            return left.times(operation(1, right))
        return right.times(left) if isinstance(right, Terms) else operation(left, right)

    def is_linear(tree: Tree) -> bool:
        if not isinstance(tree, tuple):
            return not isinstance(tree, Terms) or _argument_numbers(tree) == {0}
        is_shift = tree[0] in (operator.add, operator.sub) and bool(_atoms(tree[1])) != bool(
            _atoms(tree[2])
        )
        return not is_shift and is_linear(tree[1]) and is_linear(tree[2])

    tree = load._tree if isinstance(load, Goal) else Terms(load)
    return visit(tree) if _is_affine(tree) and is_linear(tree) else None


def _argument_numbers(terms: Terms) -> set[int]:
    return {node.number() for node in terms.nodes() if isinstance(node, ufl.Argument)}


def _tree_of_goal(goal: object, label: str) -> Tree:
    if isinstance(goal, Goal):
        return goal._tree
    allowed = "a UFL 0-form such as u*dx, a PointValue or a Goal"
    if not isinstance(goal, ufl.Form):
        hint = " Multiply it by a measure." if isinstance(goal, ufl.core.expr.Expr) else ""
        raise TypeError(f"{label} must be {allowed}, not a {type(goal).__name__}.{hint}")
    if goal.arguments():
        raise ValueError(
            f"{label} must be {allowed}, not a {len(goal.arguments())}-form. Put the solution "
            "Function in the place of the test or trial function."
        )
    return Terms(goal)


def _tree_of_operand(operand: Operand) -> Tree | None:
    if isinstance(operand, ufl.Form) and len(operand.arguments()) == 1:
        return Terms(operand)
    if isinstance(operand, Goal | ufl.Form):
        return _tree_of_goal(operand, "An operand of a Goal")
    if isinstance(operand, Real) or (isinstance(operand, fd.Constant) and not operand.ufl_shape):
        return operand
    return None


def _leaves(tree: Tree) -> list[Tree]:
    return _leaves(tree[1]) + _leaves(tree[2]) if isinstance(tree, tuple) else [tree]


def _atoms(tree: Tree) -> list[Terms]:
    return [leaf for leaf in _leaves(tree) if isinstance(leaf, Terms)]


def _is_affine(tree: Tree) -> bool:
    if not isinstance(tree, tuple) or not _atoms(tree):
        return True
    operation, left, right = tree
    scales = operation in (operator.mul, operator.truediv) and not _atoms(right)
    scales |= operation is operator.mul and not _atoms(left)
    adds = operation in (operator.add, operator.sub)
    return (adds or scales) and _is_affine(left) and _is_affine(right)
