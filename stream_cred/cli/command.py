"""The class of every command, which words the hints of its messages."""

from typing import Any

from typer.core import TyperCommand

from stream_cred.hints import CommandLine, worded_for


class Command(TyperCommand):
    """A command whose errors and warnings advise only the flags that it has."""

    @property
    def door(self) -> CommandLine:
        flags: set[str] = set()
        for parameter in self.params:
            flags.update(parameter.opts, parameter.secondary_opts)
        return CommandLine(flags)

    def invoke(self, ctx: Any) -> Any:
        with worded_for(self.door):
            return super().invoke(ctx)
