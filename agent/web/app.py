"""The Flask application: its pages, template filters, files, headers and error pages."""

import logging
import sqlite3
from importlib import import_module
from pathlib import Path

from flask import Flask, g, render_template, request
from jinja2 import StrictUndefined
from werkzeug import Response
from werkzeug.exceptions import HTTPException, NotFound, ServiceUnavailable

from agent.ledger.database import LedgerError
from agent.web import formatting
from agent.web.pages import PAGES
from agent.web.serving import guard
from agent.web.serving.memory import return_freed_memory
from agent.web.settings import MAX_UPLOAD_MB
from agent.web.snapshot import instant
from agent.web.visit import ServedSite, Visit, plain_text, quick, visit
from agent.web.wording import plain
from tariffs.model.formatting import money, quantity_text, rate_text

log = logging.getLogger(__name__)

_STATIC = Path(__file__).with_name("static")
_FILES = {"page.css": "text/css", "page.js": "text/javascript", "icon.svg": "image/svg+xml"}
_FILTERS = {
    "amount": formatting.amount,
    "cents": formatting.cents,
    "duration": formatting.duration,
    "in_words": formatting.in_words,
    "instant": instant,
    "money": money,
    "month": formatting.month,
    "plain": plain,
    "quantity": quantity_text,
    "rate": rate_text,
    "sentence": formatting.sentence,
}
_POLICY = (
    "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'self'; frame-ancestors '{framed_by}'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    # Under no-referrer, a browser would hide the Origin of the page's own forms too.
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
# These take the place of Flask's own descriptions, which speak to programmers.
_ERRORS = {
    400: "Something in that request is missing or cannot be read.",
    404: "Nothing is here.",
    405: "That cannot be done at this address.",
    413: "That is more than this form takes.",
    500: "Something went wrong: the agent's log says what.",
}


def create_app(served: ServedSite) -> Flask:
    app = Flask("agent.web", static_folder=None)
    # Merging would redirect to an absolute address, which is wrong behind a proxy.
    app.url_map.merge_slashes = False
    app.jinja_options = {"undefined": StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    app.jinja_env.filters.update(_FILTERS)
    app.jinja_env.globals.update(pages=PAGES, max_upload_mb=MAX_UPLOAD_MB)

    @app.before_request
    def begin() -> None:
        g.visit = Visit(served)

    app.register_blueprint(guard.blueprint)
    for page in PAGES:
        app.register_blueprint(import_module(f"agent.web.pages.{page.module}").blueprint)
    app.add_url_rule(f"/<any{tuple(_FILES)}:name>", "file", _file)
    app.add_url_rule(f"/login/<any{tuple(_FILES)}:name>", "login_file", _file)
    app.after_request(_add_headers)
    app.teardown_request(lambda _error: return_freed_memory())
    app.register_error_handler(HTTPException, _error_page)
    app.register_error_handler(LedgerError, _ledger_error_page)
    app.register_error_handler(sqlite3.OperationalError, _ledger_error_page)
    return app


@quick
def _file(name: str) -> Response:
    paths = [_STATIC / name]
    if name == "page.css":
        paths += sorted(set(_STATIC.glob("*.css")) - set(paths))
    return Response(b"\n".join(path.read_bytes() for path in paths), mimetype=_FILES[name])


def _add_headers(response: Response) -> Response:
    framed_by = "self" if visit.served.access.is_ingress(request.remote_addr or "") else "none"
    response.headers.update(_HEADERS)
    response.headers["Content-Security-Policy"] = _POLICY.format(framed_by=framed_by)
    return response


def _error_page(error: HTTPException) -> Response:
    status, text = error.code or 500, error.description or ""
    if text == type(error).description:
        text = _ERRORS.get(status, text)
    if visit.from_browser:
        title = "Not found" if isinstance(error, NotFound) else "That did not work"
        response = Response(render_template("error.html", visit=visit, title=title, text=text), status)
        response.mimetype = "text/html"
    else:
        response = plain_text(status, text)
    response.headers.extend(header for header in error.get_headers() if header[0] != "Content-Type")
    return response


def _ledger_error_page(error: Exception) -> Response:
    log.warning("the page cannot use the ledger: %s", error)
    return _error_page(ServiceUnavailable("The ledger cannot be used just now. Try again, or see Setup."))
