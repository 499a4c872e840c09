"""PyOP2 loops over the owned cells, with C kernels whose tables are known to the compiler."""

from __future__ import annotations

import zlib

import firedrake as fd
import numpy as np
from pyop2 import op2

from firedrake_dwr.meshes.common.cells import cell_nodes
from firedrake_dwr.symbolic.enrichment import Space


def loop_set(size: int, mesh: fd.MeshGeometry) -> op2.Set:
    """A set with no core, so that a loop over it starts once the halos have arrived."""
    return op2.Set((0, size, size), comm=mesh.comm)


def cell_set(mesh: fd.MeshGeometry) -> op2.Set:
    """The owned cells. Those of an extruded mesh are written out, column by column."""
    return loop_set(mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded else 1), mesh)


def node_map(cells: op2.Set, V: Space, columns: slice = slice(None)) -> op2.Map:
    """The map from a `cell_set` to the nodes of `V`."""
    # PyOP2 miscounts a loop's arguments if two of its maps share their memory.
    nodes = cell_nodes(V)[:, columns].copy()
    return op2.Map(cells, V.node_set, nodes.shape[1], nodes)


def constants(**values: float | np.ndarray) -> str:
    """Declare numbers and arrays in C."""
    lines = []
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            kind = "double" if value.dtype.kind == "f" else "int"
            shape = "".join(f"[{extent}]" for extent in value.shape)
            entries = str(value.tolist()).replace("[", "{").replace("]", "}")
            lines.append(f"static const {kind} {name}{shape} = {entries};")
        else:
            lines.append(f"#define {name} {int(value) if isinstance(value, bool) else value}")
    return "\n".join(lines) + "\n"


def kernel(name: str, *parts: str) -> op2.Kernel:
    """The kernel `name`, from declarations and functions that may use the macro EACH."""
    each = "#define EACH(i, n) for (int i = 0; i < (n); i++)"
    code = "\n".join([each, *parts])
    # Loopy's caches look a C kernel up by its name, and warn if the code then differs.
    # It also takes digits after an underscore for a counter, and drops their leading zeros.
    unique_name = f"{name}_x{zlib.crc32(code.encode()):08x}"
    return op2.Kernel(code.replace(name, unique_name), unique_name)
