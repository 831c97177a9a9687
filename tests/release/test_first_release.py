"""A program written against the first release keeps working."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.release import interface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface-1.json").read_text())


def accepts(now, then):
    """Whether every call that suited the arguments `then` suits those of `now`."""
    name = lambda argument: argument.strip("*?")  # noqa: E731
    by_position = [name(argument) for argument in then if not argument.startswith("*")]
    return (
        [name(argument) for argument in now if not argument.startswith("*")][: len(by_position)] == by_position
        and {name(argument) for argument in then} <= {name(argument) for argument in now}
        and {name(one) for one in now if not one.endswith("?")} <= {name(one) for one in then if not one.endswith("?")}
    )


def test_the_comparison_of_arguments_can_fail():
    then = ["path", "timeout_s?", "*mode?"]
    assert accepts(["path?", "timeout_s?", "new?", "*mode?"], then)
    for now in (["timeout_s?", "path", "*mode?"], ["path", "timeout_s", "*mode?"], then[:2], [*then, "*new"]):
        assert not accepts(now, then)


def test_every_public_name_takes_the_arguments_that_it_took():
    now = dict(interface.python_names())
    assert [name for name, then in RELEASED["python"].items() if name not in now or not accepts(now[name], then)] == []


def test_every_command_takes_the_flags_that_it_took():
    now = dict(interface.commands())
    assert [(name, flag) for name, then in RELEASED["commands"].items() for flag in then if flag not in now[name]] == []


def test_a_users_program_gets_every_key_and_answer_that_it_got(tmp_path):
    environment = os.environ | {"XDG_STATE_HOME": str(tmp_path)}
    done = subprocess.run([sys.executable, HERE / "program.py"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    now, then = json.loads(done.stdout), json.loads((HERE / "answers-1.json").read_text())
    assert [(part, item) for part, items in then.items() for item in items if item not in now[part]] == []
