"""`/setup`: `doctor`'s findings. It is the one page that names keys and commands."""

from collections.abc import Iterator

from flask import Blueprint

from agent.config import load_config
from agent.web.visit import heavy, visit
from agent.web.wording import plain

blueprint = Blueprint("setup", __name__)

_WORST_FIRST = ("failed", "warning", "ok")


@blueprint.get("/setup")
@heavy
def setup() -> str:
    from agent.commands.common import explain
    from agent.commands.doctor import examine
    from agent.setup.checks.findings import Check, Finding

    config = visit.config
    # Given the daemon's own messages, doctor leaves the meters' lines alone.
    own_state = {"time": visit.now, "messages": visit.snapshot.messages}
    findings: list[Finding] = []
    try:
        findings += examine(config, list(config.accounts), own_state=own_state)
    except (ValueError, OSError) as error:
        findings.append(Check("checks").failed(explain(error), "the other checks follow once that is mended"))
    try:
        load_config(config.path)
    except (ValueError, OSError) as error:
        # The first finding is of the config that is running, and the file may have changed since.
        findings[0] = Check("config").failed(explain(error), "mend that before the next start or reload")
    findings.sort(key=lambda finding: _WORST_FIRST.index(finding.status))
    told = {finding.detail for finding in findings}
    notes = [note for note in dict.fromkeys(_notes()) if note and plain(note) != note and note not in told]
    return visit.render("setup.html", findings=findings, notes=notes)


def _notes() -> Iterator[str | None]:
    """The daemon's sentences that other pages may have reworded."""
    snapshot = visit.snapshot
    for account in visit.config.accounts:
        for topic in ("bill", "price"):
            yield from (snapshot.account(account, topic) or {}).get("warnings", [])
    for problems in snapshot.health.values():
        for problem in problems.values() if isinstance(problems, dict) else [problems]:
            yield problem if isinstance(problem, str) else None
