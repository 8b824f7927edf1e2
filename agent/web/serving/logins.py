"""The browsers that have logged in, and the limit on wrong passwords."""

import hmac
import logging
import math
import os
import secrets
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from zlib import crc32

log = logging.getLogger(__name__)

MAX_LOGINS = 100
GUESSES_EACH, GUESSES_IN_ALL, GUESS_SECONDS = 5, 50, 300
"""So many wrong passwords are heard from one address, and from all together, in so many seconds."""


class Logins:
    """A cookie is a random token. The file holds only digests of a token and the password together.

    So the file gives away neither, and a new password ends every login.
    """

    def __init__(self, ledger_path: Path | None, password_digest: bytes) -> None:
        self._path = ledger_path.with_name(f"{ledger_path.name}.logins") if ledger_path else None
        self._password_digest = password_digest
        # Browsers share cookies among a machine's ports, so each site needs a name of its own.
        self.cookie = f"meter-agent-{crc32(os.fsencode(ledger_path or '')):x}"
        self._digests: list[str] = []
        with suppress(OSError, ValueError):
            self._digests = self._path.read_text("ascii").split() if self._path else []

    def knows(self, token: str) -> bool:
        return self._digest(token) in self._digests

    def begin(self) -> str:
        token = secrets.token_urlsafe(32)
        self._save([*self._digests, self._digest(token)][-MAX_LOGINS:])
        return token

    def end(self, token: str) -> None:
        if self.knows(token):
            self._save([each for each in self._digests if each != self._digest(token)])

    def _digest(self, token: str) -> str:
        return hmac.new(self._password_digest, token.encode(), "sha256").hexdigest()

    def _save(self, digests: list[str]) -> None:
        self._digests = digests
        if not self._path:
            return
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            draft.touch(0o600)
            draft.write_text("\n".join(digests))
            draft.replace(self._path)
        except OSError as error:
            log.warning("a login or logout will not outlast a restart: %s", error)


class GuessLimit:
    def __init__(self) -> None:
        self._wrong: deque[tuple[float, str, bytes]] = deque(maxlen=4 * GUESSES_IN_ALL)
        self._trusted: deque[str] = deque(maxlen=MAX_LOGINS)
        """Addresses that have given the right password. Others' guesses do not count against them."""
        self._lock = threading.Lock()

    def judge(self, peer: str, guess: bytes, right: bool) -> int:
        """Counts a guess. Returns 0, or the seconds to wait if not even a right one may be heard yet."""
        with self._lock:
            now = time.monotonic()
            recent = [each for each in self._wrong if each[0] > now - GUESS_SECONDS]
            own = [each for each in recent if each[1] == peer]
            if len(own) >= GUESSES_EACH:
                return math.ceil(own[-GUESSES_EACH][0] + GUESS_SECONDS - now)
            if len(recent) >= GUESSES_IN_ALL and peer not in self._trusted:
                return math.ceil(recent[-GUESSES_IN_ALL][0] + GUESS_SECONDS - now)
            if right and peer not in self._trusted:
                self._trusted.append(peer)
            # A script that repeats an old password learns nothing, so that counts once.
            if not right and all(earlier != guess for _, _, earlier in own):
                self._wrong.append((now, peer, guess))
                if len(own) + 1 == GUESSES_EACH:
                    log.warning("%d wrong passwords for the page came from %s", GUESSES_EACH, peer)
            return 0
