"""Asking at a terminal, until the answer will do."""

import getpass
import sys
from collections.abc import Callable
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from drivers.model.errors import MeterError

T = TypeVar("T")
NONE = "none"


def say(text: str = "") -> None:
    print(text, file=sys.stderr, flush=True)


def checked(model: type[BaseModel], key: str, value: object, **others: object) -> Any:
    """`value` as the config would take it for `key`, or a ValueError that says why not."""
    try:
        return getattr(model.model_validate({key: value, **others}), key)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


class Questions:
    """A flag answers its question. With nobody to ask, the default does."""

    def __init__(self, flags: dict[str, Any], interactive: bool) -> None:
        self.flags, self.interactive = flags, interactive
        self.optional = False
        """Once this is set, the end of the input is no error: each question left takes its default."""

    def ask(self, flag: str, question: str, take: Callable[[str], T], default: str | None = None) -> T:
        given, option = self.flags.get(flag), f"--{flag.replace('_', '-')}"
        if given is not None or not self.interactive:
            if given is None and default is None:
                raise ValueError(f"{option} is needed, since no questions are being asked")
            try:
                return take(str(default if given is None else given).strip())
            except ValueError as error:
                raise ValueError(f"{option}: {error}") from None
        while True:
            print(f"{question} [{default}]: " if default else f"{question}: ", end="", file=sys.stderr)
            sys.stderr.flush()
            if not (line := sys.stdin.readline()):
                if self.optional and default is not None:
                    say()
                    return take(default)
                raise ValueError("the answers ended early, so nothing was written")
            if (answer := line.strip() or default) is not None:
                try:
                    return take(answer)
                except (ValueError, OSError, MeterError) as error:
                    say(f"  {error}")

    def confirm(self, question: str, default: bool) -> bool:
        def take(answer: str) -> bool:
            if answer.lower() not in ("y", "yes", "n", "no"):
                raise ValueError("answer yes or no")
            return answer[0] in "yY"

        return self.ask("", question, take, "yes" if default else "no")

    def password(self, question: str) -> str:
        try:
            return getpass.getpass(f"{question}: ", sys.stderr) if self.interactive else ""
        except EOFError:
            raise ValueError("the answers ended early, so nothing was written") from None
