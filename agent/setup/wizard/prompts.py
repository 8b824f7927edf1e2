"""Asking at a terminal, until the answer will do."""

import getpass
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from agent.config.reader import anchored
from agent.text import read_text
from drivers.model.errors import MeterError

T = TypeVar("T")
NONE = "none"
_SECRET_BYTES = 1024


def say(text: str = "") -> None:
    print(text, file=sys.stderr, flush=True)


def checked(model: type[BaseModel], key: str, value: object, **others: object) -> Any:
    """`value` as the config would take it for `key`, or a ValueError that says why not."""
    try:
        return getattr(model.model_validate({key: value, **others}), key)
    except ValidationError as error:
        raise ValueError(error.errors()[0]["msg"].removeprefix("Value error, ")) from None


def existing_file(path: str) -> str:
    if path and not Path(path).is_file():
        raise ValueError(f"there is no file {path}")
    return anchored(path)


class Questions:
    """A flag answers its question. With nobody to ask, the default does."""

    def __init__(self, flags: dict[str, Any], interactive: bool) -> None:
        self.flags = flags
        self.interactive = interactive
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

    def ask_if_any(self, flag: str, question: str, take: Callable[[str], T]) -> T | None:
        """As `ask`, but the answer may be left empty, which gives None."""
        return self.ask(flag, question, lambda text: take(text) if text else None, "")

    def confirm(self, question: str, default: bool) -> bool:
        def take(answer: str) -> bool:
            if answer.lower() not in ("y", "yes", "n", "no"):
                raise ValueError("answer yes or no")
            return answer[0] in "yY"

        return self.ask("", question, take, "yes" if default else "no")

    def secret(self, flag: str, question: str) -> str:
        """A password or token: from the file or pipe that the flag names, or else typed unseen."""
        source: str | None = self.flags.get(flag)
        if source is None:
            return self.password(question)
        if source == "-" and sys.stdin and not sys.stdin.isatty():
            secret = sys.stdin.readline(_SECRET_BYTES).strip("\r\n")
        else:
            secret = "\n".join(filter(str.strip, read_text(Path(source), _SECRET_BYTES).split("\n")))
        if not secret or "\n" in secret:
            kind = flag.split("_")[-2]
            raise ValueError(f"--{flag.replace('_', '-')}: {source} must hold the {kind}, on one line")
        return secret

    def password(self, question: str) -> str:
        try:
            return getpass.getpass(f"{question}: ", sys.stderr) if self.interactive else ""
        except EOFError:
            raise ValueError("the answers ended early, so nothing was written") from None
