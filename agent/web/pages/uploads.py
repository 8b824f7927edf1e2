"""`/upload` takes a utility's download, and `/paper-bill` a paper bill's figures.

Each starts a job. A browser goes on to the job's own address, which reloads until the job has ended.
"""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from datetime import date
from functools import partial
from typing import TypeVar

from flask import Blueprint, current_app, redirect, request
from flask.typing import ResponseReturnValue

from agent.ledger.database import LedgerError
from agent.ledger.tables import Json
from agent.paper_figures import NEEDED_FIGURES, parse_day, parse_figure
from agent.web.formatting import amount
from agent.web.jobs import paper_bill
from agent.web.jobs.command import Job
from agent.web.jobs.file_questions import QUESTIONS
from agent.web.jobs.upload import HeldFile, UploadJob
from agent.web.visit import heavy, upload, visit
from tariffs.model.formatting import money

blueprint = Blueprint("uploads", __name__)
_J = TypeVar("_J", bound=Job)

WAIT_SECONDS = 8
PAPER_FIELDS = {
    "start": "Earlier reading's date",
    "end": "Later reading's date",
    "kwh": "kWh used",
    "total": "This month's charges",
    "demand": "Billing demand",
    "fuel": "Fuel",
    "fee": "Monthly fee",
    "tax": "Tax",
}
_BUSY = "The one before this is still being worked on. Try again in a minute."


def _latest(kind: type[_J]) -> _J | None:
    """Each form has one job at a time. It is kept until the next one, or a reload of the config."""
    job: _J | None = current_app.extensions.get(kind.__name__)
    return job


def _named(kind: type[_J]) -> _J | None:
    job = _latest(kind)
    return job if job and (job.id, job.account) == (request.values.get("job"), visit.account) else None


def _is_busy(kind: type[Job]) -> bool:
    job = _latest(kind)
    return bool(job and not job.ended.is_set())


def _carry_out(job: Job, work: Callable[[], None], summary: Callable[[Json], str]) -> ResponseReturnValue:
    current_app.extensions[type(job).__name__] = job
    job.start(work)
    job.ended.wait(WAIT_SECONDS if visit.from_browser else None)
    if visit.from_browser:
        return redirect(visit.link(request.path, job=job.id), 303)
    return visit.done(summary(job.result)) if job.result else visit.refused(job.problem or "")


def _page(template: str, job: Job | None, problem: str | None, **context: object) -> str:
    """With `problem`, a form is coming back before any job was started for it."""
    ended = job if job and job.ended.is_set() else None
    return visit.render(
        template,
        ended.problem if ended else problem,
        job=job,
        working=job and not ended,
        found=ended and ended.result,
        **context,
    )


@blueprint.get("/upload")
def upload_form(problem: str | None = None) -> str:
    job = None if problem else _named(UploadJob)
    refused = job if job and job.problem else None
    return _page(
        "upload.html",
        job,
        problem,
        typed=refused.typed if refused else request.form,
        sub_meters=_sub_meters(),
        questions=QUESTIONS,
        asked=refused.questions if refused and not refused.file.copy.closed else {},
    )


@blueprint.post("/upload")
@upload
def take_file() -> ResponseReturnValue:
    earlier, sent = _named(UploadJob), request.files.get("file")
    if _is_busy(UploadJob):
        return visit.sent_back(_BUSY, upload_form)
    if request.form.get("meter", "") not in ("", *_sub_meters()):
        return visit.sent_back("This account has no such sub-meter.", upload_form)
    if not all(value.isprintable() for name in QUESTIONS for value in request.form.getlist(name)):
        return visit.sent_back("One of the answers cannot be read.", upload_form)
    if sent:
        if latest := _latest(UploadJob):
            latest.file.discard()
        file, questions = HeldFile(sent.filename or "", sent.stream), {}
    elif earlier and earlier.file.take():
        file, questions = earlier.file, earlier.questions
    else:
        return visit.sent_back(f"Choose the file{' again' if 'job' in request.form else ''}.", upload_form)
    job = UploadJob(visit.account, request.form.copy(), file, questions)
    work = partial(job.add_to_ledger, visit.config, visit.actor, visit.now)
    return _carry_out(job, work, lambda found: " ".join([upload_summary(found), *found["notes"]]))


def _sub_meters() -> list[str]:
    config = visit.config
    return [name for name in config.meters_of(None) if config.account_behind(name) in (visit.account, None)]


@blueprint.app_template_filter()
def upload_summary(found: Json) -> str:
    if "file" not in found:
        return f"Hourly prices: {found['hours']:,} read, {found['changed']:,} new or changed."
    file = found["file"]
    days = _day(file["start"]), _day(visit.times.local(file["end"]).timestamp() - 1)
    outcome = "" if found["added"] or found["improved"] else " Nothing in it was new."
    return f"Read {amount(file['kwh'])} kWh, from {days[0]} to {days[1]}.{outcome}"


def _day(at: float | str) -> str:
    return f"{visit.times.day(at)}, {visit.times.local(at).year}"


@blueprint.get("/paper-bill")
def paper_form(problem: str | None = None) -> str:
    job = None if problem else _named(Job)
    return _page(
        "paper_bill.html", job, problem, typed=job.typed if job else request.form, labels=PAPER_FIELDS
    )


@blueprint.post("/paper-bill")
@heavy
def take_paper_bill() -> ResponseReturnValue:
    figures: dict[str, object] = {}
    problems = []
    for name, label in PAPER_FIELDS.items():
        try:
            if text := request.form.get(name, "").strip():
                figures[name] = _paper_field(name, text)
            elif name in NEEDED_FIGURES:
                raise ValueError("it is needed")
        except ValueError as error:
            problems.append(f"{label}: {error}.")
    if problems or _is_busy(Job):
        return visit.sent_back(" ".join(problems) or _BUSY, paper_form)
    job = Job(visit.account, request.form.copy(), "The bill could not be checked. Setup may say why.")
    work = partial(paper_bill.reconcile, job, figures, visit.config, visit.actor, visit.now)
    return _carry_out(job, work, lambda found: " ".join([paper_summary(found), *found["changes"]]))


def _paper_field(name: str, text: str) -> date | str:
    if name not in ("start", "end"):
        return f"{parse_figure(text):f}"
    try:
        return parse_day(text, visit.plan.timezone)
    except ValueError:
        raise ValueError(f"{text} is not a date such as 2026-07-01") from None


@blueprint.app_template_filter()
def paper_summary(found: Json) -> str:
    total = found["differences"][-1]
    if found["closed"] and not found["settings"]:
        return "The bills agree."
    return f"The paper bill is {money(total['paper'])}, and ours is {money(total['ours'])}."


@blueprint.app_template_global()
def latest_proposal() -> Json | None:
    """For `/setup`. There is none once the account's settings have changed, as by applying it."""
    proposal: Json | None = None
    # Setup is needed most when the ledger cannot be read.
    with suppress(LedgerError, sqlite3.Error), visit.ledger() as ledger:
        proposal = ledger.state.get("proposal", visit.account)
    is_current = proposal and proposal["digest"] == paper_bill.settings_digest(visit.config, visit.account)
    return proposal if is_current else None
