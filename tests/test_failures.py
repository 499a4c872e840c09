"""What becomes of an exception on its way out of a run."""

import contextlib
from unittest import mock

import pytest
from firedrake.exceptions import ConvergenceError

from firedrake_dwr import collective, enrich
from firedrake_dwr.diagnostics import Stages

PLACE = "Level 3 was interrupted while setting up."


@pytest.mark.parametrize("error", [OSError("disk full"), KeyError("key"), KeyboardInterrupt()])
def test_a_users_exception_keeps_its_arguments_and_gains_a_note(error):
    arguments = error.args
    with pytest.raises(type(error)) as caught, Stages("Level 3"):
        raise error
    assert caught.value is error and error.args == arguments and error.__notes__ == [PLACE]


def test_a_refusal_or_a_failed_solve_names_the_place_in_its_message():
    with pytest.raises(TypeError) as refusal, Stages("Level 3"):
        enrich(None)
    with pytest.raises(ConvergenceError) as failure, Stages("Level 3"):
        raise ConvergenceError("diverged")
    assert str(refusal.value).endswith(f"NoneType.\n{PLACE}")
    assert str(failure.value) == f"diverged\n{PLACE}"


def test_a_rank_that_fails_alone_aborts_its_own_communicator(monkeypatch):
    monkeypatch.setattr(collective, "_PATIENCE_SECONDS", 0)
    channel, comm = mock.Mock(), mock.Mock(size=2, rank=0)
    channel.Ibarrier().Test.return_value = False
    comm.Get_attr.return_value, comm.Abort.side_effect = (channel, channel), SystemExit
    with contextlib.suppress(SystemExit), collective.failing_together(comm):
        raise OSError("disk full")
    comm.Abort.assert_called_once_with(1)
