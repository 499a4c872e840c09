"""What earlier releases offered, and what this one takes from others without their promise."""

import ast
import importlib
import pickle
from pathlib import Path

import pytest

import firedrake_dwr

RELEASED = {
    "diagnostics": ["AccuracyWarning"],
    "estimator": ["ErrorEstimator"],
    "history": ["ErrorEstimate", "GoalEstimate", "History", "Level"],
    "meshes.marking": ["BulkMarking", "FixedShareMarking", "MeanMarking"],
    "output.writers": ["CheckpointWriter", "VTKWriter"],
    "solver": ["AdaptiveSolver"],
    "solving": ["solve"],
    "symbolic.enrichment": ["enrich"],
    "symbolic.goals": ["Goal", "PointValue"],
}


@pytest.mark.parametrize("module", RELEASED)
def test_released_names_import_from_where_they_did(module):
    found = importlib.import_module(f"firedrake_dwr.{module}")
    assert Path(found.__file__).is_file()
    for name in RELEASED[module]:
        assert getattr(found, name) is getattr(firedrake_dwr, name)


def test_a_history_that_was_pickled_under_its_old_name_loads(history):
    text = pickle.dumps(history, protocol=0)
    old = text.replace(b"firedrake_dwr.records.estimates", b"firedrake_dwr.history")
    assert old != text and pickle.loads(old) == history


def test_private_names_of_other_packages_stay_in_one_folder():
    files = set(Path(firedrake_dwr.__file__).parent.rglob("*.py"))
    trees = {f: ast.parse(f.read_text("utf-8")) for f in files if f.parent.name != "_backend"}
    nodes = [(path, node) for path, tree in trees.items() for node in ast.walk(tree)]
    ours = {node.name for _, node in nodes if isinstance(node, ast.FunctionDef)}
    attributes = [(path, node) for path, node in nodes if isinstance(node, ast.Attribute)]
    ours |= {node.attr for _, node in attributes if isinstance(node.ctx, ast.Store)}
    # Python documents these, and UFL marks its protocol by a closing underscore.
    ours |= {"_replace", "_asdict", "_current_frames"}
    foreign = {
        (path.name, node.attr)
        for path, node in attributes
        if node.attr[0] == "_" != node.attr[-1] and node.attr not in ours
        if ast.unparse(node.value) != "self"
    }
    assert not foreign
