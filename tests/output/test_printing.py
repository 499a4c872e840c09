import io
import re
import sys
import threading
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from firedrake_dwr.output import progress as monitor
from firedrake_dwr.output.progress import Progress
from firedrake_dwr.records.estimates import History

FIRST_RANK, SECOND_RANK = SimpleNamespace(rank=0), SimpleNamespace(rank=1)


def right_edges(line):
    return [match.end() for match in re.finditer(r"error bar|\S+", line)]


def html_cells(record):
    root = ElementTree.fromstring(f"<div>{record._repr_html_()}</div>")
    return [[cell.text or "" for cell in row] for row in root.iter("tr")]


def test_history_prints_a_narrow_aligned_table(history):
    header, *rows = str(history).splitlines()
    assert header.split() == "level dofs goal estimate error bar error I_eff solved time".split()
    assert (
        rows[1].split() == "1 5000 -0.0039187500 2.93e-03 3.91e-03 3.91e-03 0.750 uz 15.0s".split()
    )
    assert [right_edges(row) for row in rows] == [right_edges(header)] * 3
    assert len(header) <= 80


def test_unknown_errors_take_no_columns(blind_history):
    assert "I_eff" not in str(blind_history)
    assert "true error" not in str(blind_history[0].estimate)


def test_a_slice_and_a_level_print_like_the_history(history):
    header, *rows = str(history).splitlines()
    assert str(history[1:]).splitlines() == [header, *rows[1:]]
    assert str(history[-1]).splitlines() == [header, rows[-1]]
    assert str(History()) == "no levels"


def test_estimate_prints_each_part_beside_its_name(history):
    printed = dict(
        line.strip().rsplit(maxsplit=1) for line in str(history[0].estimate).splitlines()
    )
    for part in ("discretisation", "iteration", "remainder", "primal_weight", "adjoint_weight"):
        expected = getattr(history[0].estimate, part)
        assert float(printed[part.replace("_", " ")]) == pytest.approx(expected, rel=5e-3, abs=0)
    assert printed["effectivity"] == "0.750"


def test_each_goal_has_a_row_and_a_verdict(named_history):
    history = named_history("drag", "lift")
    rows = html_cells(history)
    name, goal, met = (rows[0].index(column) for column in ("name", "goal", "met"))
    assert [(row[name], float(row[goal]), row[met]) for row in rows[1:]] == 3 * [
        ("drag", 1, "yes"),
        ("lift", 2, "no"),
    ]
    assert re.search(r"^lift +2\.0+ .* no$", str(history[0].estimate), re.MULTILINE)
    assert re.search(r"^met +no$", str(history[0].estimate.goals["lift"]), re.MULTILINE)


def test_names_stay_text(named_history):
    markup = "<b>a & b</b>"
    history = named_history(markup, "two\nlines\x1b[2J")
    assert html_cells(history[0].estimate)[1][0] == markup
    assert r"two\nlines\x1b[2J" in str(history)
    assert len(str(history).splitlines()) == 7


def report(progress, history):
    for level in history:
        progress.stage(f"level {level.index}: solving")
        progress.row(level)
    progress.stage("refining")
    progress.finish("done")


def test_monitor_prints_the_history_and_no_stages_to_a_file(history, capsys):
    report(Progress(FIRST_RANK, True), history)
    assert capsys.readouterr().out == f"{history}\ndone\n"


@pytest.mark.parametrize("comm, enabled", [(FIRST_RANK, False), (SECOND_RANK, True)])
def test_monitor_is_silent_when_off_or_on_other_ranks(comm, enabled, history, capsys):
    report(Progress(comm, enabled), history)
    assert capsys.readouterr().out == ""


def test_a_terminal_shows_each_stage_and_then_loses_it(history, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    terminal = Terminal()
    monkeypatch.setattr(sys, "stdout", terminal)
    monkeypatch.setattr(sys, "stderr", terminal)
    report(Progress(FIRST_RANK, True), history)
    assert "level 2: solving" in terminal.getvalue()
    assert re.sub(r"[^\n]*\r\x1b\[K", "", terminal.getvalue()) == f"{history}\ndone\n"


def test_a_first_level_that_compiles_says_so(capsys, monkeypatch):
    monkeypatch.setitem(monitor._SILENT_SECONDS, True, 0.01)
    heard = threading.Event()
    monkeypatch.setattr(Progress, "_write", lambda self, text: heard.set())
    compiler = {"__name__": "tsfc.driver", "heard": heard}
    with Progress(FIRST_RANK, True):
        assert not heard.wait(0.3)
        exec("heard.wait(60)", compiler)
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        if "_watch" in thread.name:
            thread.join()
    assert "Compiling kernels" in capsys.readouterr().err
