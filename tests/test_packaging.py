"""The README's example, run from an installed copy in another folder."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parent.parent
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")

# A module that is None cannot be imported.
WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["irksome", "matplotlib", "netgen", "ngsPETSc", "vtkmodules"]))
"""
CHECKS = """
import firedrake_dwr, os, pytest
assert firedrake_dwr.__file__.startswith(os.environ["PYTHONPATH"])
assert solver.converged and abs(solver.estimate.goal - 0.03514425373878841) < 1e-5
with pytest.raises(ImportError, match="pip install matplotlib"):
    import firedrake_dwr.pyplot
with pytest.raises(ImportError, match="pip install vtk"):
    firedrake_dwr.VTKWriter("levels.pvd")
"""


def run(*command, cwd, **environment):
    subprocess.run(command, cwd=cwd, env=os.environ | environment, check=True)


def package_files(root):
    files = (root / "firedrake_dwr").rglob("*")
    return {path.relative_to(root) for path in files if path.is_file() and path.suffix != ".pyc"}


def as_wheel(source):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", "dist", ".", cwd=source)
    (wheel,) = source.glob("dist/*.whl")
    return str(wheel)


def as_git_url(source):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    run("git", "init", "--quiet", cwd=source)
    run("git", "add", ".", cwd=source)
    run("git", *identity, "commit", "--quiet", "--no-gpg-sign", "--message=Test", cwd=source)
    return f"git+{source.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("distribute", [as_wheel, as_git_url])
def test_readme_example_runs_from_an_installed_copy(distribute, tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(CHECKOUT / "firedrake_dwr", source / "firedrake_dwr")
    for name in (".gitignore", "README.md", "pyproject.toml", "setup.cfg"):
        shutil.copy(CHECKOUT / name, source)
    run(*PIP, "install", *OFFLINE, "--target", site, distribute(source), cwd=tmp_path)
    assert package_files(site) == package_files(source)
    assert (site / "firedrake_dwr" / "py.typed").exists()

    readme = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    (tmp_path / "example.py").write_text(WITHOUT_EXTRAS + example + CHECKS)
    run(sys.executable, "example.py", cwd=tmp_path, PYTHONPATH=str(site))
