import csv
import json
import os
import stat
from dataclasses import replace

import numpy as np
import pytest

from firedrake_dwr import CheckpointWriter
from firedrake_dwr.records.estimates import History


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_dictionaries_hold_each_number(history):
    rows = history.to_dicts()
    assert [row["dofs"] for row in rows] == [25, 5000, 1000000]
    assert rows[1]["remainder"] == 0.125 / 4**4
    assert (rows[1]["effectivity"], rows[1]["effectivity_h"]) == (0.75, 0.5)


def test_csv_and_json_keep_every_digit(blind_history, tmp_path):
    blind_history.to_csv(tmp_path / "new" / "run.csv")
    blind_history.to_json(str(tmp_path / "new" / "run.json"))
    from_csv = [
        {key: float(text) if text else None for key, text in row.items()}
        for row in read_csv(tmp_path / "new" / "run.csv")
    ]
    assert from_csv == blind_history.to_dicts()
    assert json.loads((tmp_path / "new" / "run.json").read_text()) == blind_history.to_dicts()
    assert sorted(os.listdir(tmp_path / "new")) == ["run.csv", "run.json"]


def test_json_is_strict_and_takes_numpy_numbers(history, tmp_path):
    estimate = replace(history[0].estimate, error=0.0)
    level = replace(history[0], dofs=np.int32(7), error_bar=np.inf, estimate=estimate)
    History([level]).to_json(tmp_path / "run.json")
    (row,) = json.loads((tmp_path / "run.json").read_text())
    assert (row["dofs"], row["error_bar"], row["effectivity"]) == (7, None, None)


def test_names_stay_text_in_a_spreadsheet(named_history, tmp_path):
    names = ["=1+1", "-Δp", "@a", "1e5", 'a,"b"\nc', "total"]
    named_history(*names).to_csv(tmp_path / "run.csv")
    row = read_csv(tmp_path / "run.csv")[0]
    assert all(column[0].isalpha() for column in row)
    assert [float(row[f"goals.{name}.goal"]) for name in names] == [1, 2, 3, 4, 5, 6]


def test_an_empty_history_writes_its_header(history, tmp_path):
    History().to_csv(tmp_path / "run.csv")
    assert next(csv.reader((tmp_path / "run.csv").read_text().splitlines())) == list(
        history.to_dicts()[0]
    )


def test_links_and_pipes_are_written_through(history, tmp_path):
    link, pipe = tmp_path / "link.csv", tmp_path / "pipe"
    link.symlink_to(tmp_path / "run.csv")
    history.to_csv(link)
    assert link.is_symlink()

    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        history.to_csv(pipe)
        assert reader.read() == (tmp_path / "run.csv").read_text()
    assert stat.S_ISFIFO(pipe.stat().st_mode)


def test_a_folder_is_refused(history, tmp_path):
    with pytest.raises(IsADirectoryError):
        history.to_csv(tmp_path)


FORMAT_1 = (
    "index cells dofs enriched_dofs newton_steps seconds error_bar tolerance goal corrected_goal "
    "total discretisation iteration remainder primal_weight adjoint_weight enriched_primal_solves "
    "enriched_adjoint_solves error effectivity effectivity_h effectivity_r"
).split()
FORMAT_1_OF_A_GOAL = (
    "goal corrected_goal total error effectivity error_bar tolerance converged".split()
)


def test_the_columns_of_format_1_keep_their_places(named_history):
    old = FORMAT_1 + [f"goals.{name}.{column}" for name in "ab" for column in FORMAT_1_OF_A_GOAL]
    new = [
        f"{prefix}{part}"
        for prefix in ("", "goals.a.", "goals.b.")
        for part in ("data", "geometry")
    ]
    assert list(named_history("a", "b").to_dicts()[0]) == [*old, *new, "degree"]


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_a_redirected_log_is_added_to(history, name, tmp_path):
    usual = os.dup(1)
    with open(tmp_path / "job.log", "w") as log:
        os.dup2(log.fileno(), 1)
        try:
            os.write(1, b"before\n")
            history.to_csv(name)
            with pytest.raises(ValueError, match="regular file"):
                CheckpointWriter(name)
            os.write(1, b"after\n")
        finally:
            os.dup2(usual, 1)
            os.close(usual)
    first, header, *rows, last = (tmp_path / "job.log").read_text().splitlines()
    assert (first, len(rows), last) == ("before", 3, "after") and "dofs" in header
