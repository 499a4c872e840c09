"""C kernels whose sizes and tables are known to the compiler."""

from __future__ import annotations

import numpy as np
from pyop2 import op2

_HELPERS = """
#define EACH(i, n) for (int i = 0; i < (n); i++)
"""


def constants(**values: float | np.ndarray) -> str:
    """Declare numbers and arrays."""
    lines = []
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            kind = "double" if value.dtype.kind == "f" else "int"
            shape = "".join(f"[{extent}]" for extent in value.shape)
            entries = str(value.tolist()).replace("[", "{").replace("]", "}")
            lines.append(f"static const {kind} {name}{shape} = {entries};")
        else:
            lines.append(f"#define {name} {value + 0}")
    return "\n".join(lines) + "\n"


def kernel(name: str, *parts: str) -> op2.Kernel:
    """The kernel `name`, from declarations and functions."""
    return op2.Kernel("\n".join([_HELPERS, *parts]), name)
