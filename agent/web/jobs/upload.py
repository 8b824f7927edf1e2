"""An uploaded file on its way through `import`."""

import logging
import re
import shutil
import tempfile
import threading
from typing import IO

from werkzeug.datastructures import MultiDict

from agent.config import Config
from agent.ledger.database import Ledger
from agent.ledger.tables import Action, Json
from agent.web.jobs.command import CommandFailedError, CommandRefusedError, Job, run_command
from agent.web.jobs.file_questions import QUESTIONS, Question, questions_in, without_flags

log = logging.getLogger(__name__)

HELD_SECONDS = 1800
_IF_FAILED = (
    "The file could not be added. If it holds many years, send one at a time. "
    "Otherwise Setup may say what is wrong."
)


class HeldFile:
    """A browser cannot fill in a file again, so one that raises a question waits here for the answer."""

    def __init__(self, name: str, content: IO[bytes]) -> None:
        last_part = re.split(r"[/\\]", name)[-1]
        self.name = "".join(filter(str.isprintable, last_part))[:100] or "the file"
        """It is only ever shown. On the disk the file has a name of our own."""
        self.copy = tempfile.NamedTemporaryFile(prefix="meter-agent-")  # noqa: SIM115
        shutil.copyfileobj(content, self.copy)
        self.copy.flush()
        self._expiry: threading.Timer | None = None

    def keep_for_answer(self) -> None:
        self._expiry = threading.Timer(HELD_SECONDS, self.copy.close)
        self._expiry.daemon = True
        self._expiry.start()

    def take(self) -> bool:
        """Stops the wait, and says whether the file is still there."""
        if self._expiry:
            self._expiry.cancel()
        return not self.copy.closed

    def discard(self) -> None:
        self.take()
        self.copy.close()


class UploadJob(Job):
    typed: MultiDict[str, str]

    def __init__(
        self, account: str, typed: MultiDict[str, str], file: HeldFile, questions: dict[str, Question]
    ) -> None:
        super().__init__(account, typed, _IF_FAILED)
        self.file, self.meter = file, typed.get("meter") or None
        self.questions = questions
        """Those of earlier tries too, as their answers are still needed."""

    def add_to_ledger(self, config: Config, actor: str, now: float) -> None:
        path = self.file.copy.name
        flags = [f"--{name}={value}" for name in QUESTIONS for value in self.typed.getlist(name) if value]
        flags += [f"--meter={self.meter}"] if self.meter else []
        asked: dict[str, Question] = {}
        try:
            found, warnings = run_command(config.path, self.account, "import", *flags, path)
        except CommandRefusedError as refusal:
            asked = self._explain(str(refusal))
            return
        except CommandFailedError:
            self._record(config, now, f"broke off, by {actor}")
            raise
        finally:
            if asked:
                self.file.keep_for_answer()
            else:
                self.file.discard()
        counts = ", ".join(f"{count} {name}" for name, count in found.items() if name != "file")
        self._record(config, now, f"gave {counts}, by {actor}")
        notes = [warning for warning in warnings if "`rebill`" not in warning]
        self.result = found | {
            # Each note goes with whether it tells of a guess that an answer could correct.
            "notes": {self._in_plain_words(note): bool(questions_in(note)) for note in notes},
            "closed_bills": self._closed_bills(config, found) if notes != warnings else [],
        }

    def _explain(self, refusal: str) -> dict[str, Question]:
        """Sets the problem, and returns the questions that would settle it."""
        asked = questions_in(refusal)
        if refusal.startswith("--meter goes with usage"):
            self.problem = "That file holds prices, which go to the whole account and not to a sub-meter."
        elif asked or self.file.copy.name in refusal:
            self.problem = self._in_plain_words(refusal)
        else:
            raise CommandFailedError(refusal)  # It is about the config or the ledger.
        self.questions = self.questions | asked
        return asked

    def _in_plain_words(self, message: str) -> str:
        return without_flags(message).replace(self.file.copy.name, f"“{self.file.name}”")

    def _record(self, config: Config, now: float, outcome: str) -> None:
        what = f"{self.file.name!r}{f' for {self.meter}' if self.meter else ''} {outcome}"
        with Ledger(config.ledger_path, create=False) as ledger, ledger.transaction():
            ledger.actions.write(Action(now, f"of {self.account}", "upload", what))

    def _closed_bills(self, config: Config, found: Json) -> list[Json] | None:
        """Those that would differ if they were worked out again, or None if that cannot be told."""
        since = [f"--from={found['file']['start'][:7]}"] if "file" in found else []
        try:
            return list(run_command(config.path, self.account, "rebill", *since).data["changes"])
        except (CommandRefusedError, CommandFailedError) as error:
            log.warning("the closed bills cannot be worked out again: %s", error)
            return None
