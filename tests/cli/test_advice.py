"""A command advises only the flags that it has."""

import pytest
import typer

from stream_cred.cli import app
from stream_cred.cli.command import Command
from stream_cred.errors import InputError
from stream_cred.hints import Column, Hint, Option
from tests.support import MODELS


def leaves(command):
    inner = getattr(command, "commands", None)
    if inner is None:
        return [command]
    return [leaf for each in inner.values() for leaf in leaves(each)]


def test_every_command_has_a_door():
    commands = leaves(typer.main.get_command(app))
    assert {"replay", "load"} <= {command.name for command in commands}
    assert all(isinstance(command, Command) for command in commands)


def test_both_flags_of_a_switch_are_in_the_door():
    door = typer.main.get_command(app).commands["replay"].door
    assert door.has(Option("day_first", True))
    assert door.has(Option("day_first", False))
    assert not door.has(Option("listen"))


@pytest.mark.parametrize(
    ("command", "advice"),
    [("replay log.csv", " Use --time."), ("set-model --store book.db", "")],
)
def test_a_hint_is_left_out_by_a_command_without_its_flag(cli, monkeypatch, command, advice):
    def refuse(*_):
        raise InputError(f"No times.{Hint(' Use {}.', Column('time'))} Run fit {Option('trend')}.")

    MODELS["buhlmann-straub"].save("model.json")
    monkeypatch.setattr("stream_cred.cli.model_options.load_model", refuse)
    outcome = cli(*command.split(), "--model", "model.json")
    assert outcome.err == f"Error: No times.{advice} Run fit --trend.\n"
