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
from agent.times import parse_time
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
_NEEDED = ("start", "end", "kwh", "total")
_BUSY = "The one before this is still being worked on. Try again in a minute."


def _latest(kind: type[_J]) -> _J | None:
    """Each form has one job at a time, which lasts until the next or a reload."""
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


def _page(template: str, job: Job | None, **context: object) -> str:
    working = job is not None and not job.ended.is_set()
    found, problem = (job.result, job.problem) if job and not working else (None, None)
    typed = job.typed if job and problem else request.form
    shown = {"job": job, "working": working, "found": found, "problem": problem, "typed": typed}
    return visit.render(template, **shown | context)  # type: ignore[arg-type]


def _refuse(page: Callable[..., str], problem: str) -> ResponseReturnValue:
    return (page(None, problem=problem), 400) if visit.from_browser else visit.refused(problem)


@blueprint.get("/upload")
def upload_form() -> str:
    return _upload_page(_named(UploadJob))


@blueprint.post("/upload")
@upload
def take_file() -> ResponseReturnValue:
    earlier, sent = _named(UploadJob), request.files.get("file")
    if _is_busy(UploadJob):
        return _refuse(_upload_page, _BUSY)
    if request.form.get("meter", "") not in ("", *_sub_meters()):
        return _refuse(_upload_page, "This account has no such sub-meter.")
    if not all(value.isprintable() for name in QUESTIONS for value in request.form.getlist(name)):
        return _refuse(_upload_page, "One of the answers cannot be read.")
    if sent:
        if latest := _latest(UploadJob):
            latest.file.discard()
        file, questions = HeldFile(sent.filename or "", sent.stream), {}
    elif earlier and earlier.file.take():
        file, questions = earlier.file, earlier.questions
    else:
        return _refuse(_upload_page, f"Choose the file{' again' if 'job' in request.form else ''}.")
    job = UploadJob(visit.account, request.form.copy(), file, questions)
    work = partial(job.add_to_ledger, visit.config, visit.actor, visit.now)
    return _carry_out(job, work, lambda found: " ".join([upload_summary(found), *found["notes"]]))


def _sub_meters() -> list[str]:
    config = visit.config
    return [name for name in config.meters_of(None) if config.account_behind(name) in (visit.account, None)]


def _upload_page(job: UploadJob | None, **context: object) -> str:
    asked = job.questions if job and job.problem and not job.file.copy.closed else {}
    return _page("upload.html", job, sub_meters=_sub_meters(), questions=QUESTIONS, asked=asked, **context)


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
def paper_form() -> str:
    job = _named(Job)
    return _paper_page(job, typed=job.typed if job else {})


@blueprint.post("/paper-bill")
@heavy
def take_paper_bill() -> ResponseReturnValue:
    figures: dict[str, object] = {}
    problems = []
    for name, label in PAPER_FIELDS.items():
        try:
            if text := request.form.get(name, "").strip():
                figures[name] = _paper_field(name, text)
            elif name in _NEEDED:
                raise ValueError("it is needed")
        except ValueError as error:
            problems.append(f"{label}: {error}.")
    if problems or _is_busy(Job):
        return _refuse(_paper_page, " ".join(problems) or _BUSY)
    job = Job(visit.account, request.form.copy(), "The bill could not be checked. Setup may say why.")
    work = partial(paper_bill.reconcile, job, figures, visit.config, visit.actor, visit.now)
    return _carry_out(job, work, lambda found: " ".join([paper_summary(found), *found["changes"]]))


def _paper_field(name: str, text: str) -> date | str:
    from agent.commands.reconcile import typed_figure

    if name not in ("start", "end"):
        return f"{typed_figure(text):f}"
    try:
        return visit.times.local(parse_time(text, visit.plan.timezone)).date()
    except ValueError:
        raise ValueError(f"{text} is not a date such as 2026-07-01") from None


def _paper_page(job: Job | None, **context: object) -> str:
    return _page("paper_bill.html", job, labels=PAPER_FIELDS, **context)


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
