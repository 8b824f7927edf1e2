"""What every request passes before its view runs, and the login form."""

import re
from urllib.parse import quote, urlsplit

from flask import Blueprint, abort, current_app, redirect, render_template, request
from werkzeug import Response
from werkzeug.exceptions import TooManyRequests

from agent.web.formatting import duration
from agent.web.serving.auth import basic_password
from agent.web.settings import MAX_FORM_BYTES, MAX_UPLOAD_BYTES, MAX_UPLOAD_MB, plain_address
from agent.web.visit import plain_text, quick, visit

blueprint = Blueprint("guard", __name__)

# Browsers keep no cookie for longer than this.
_COOKIE_SECONDS = 400 * 24 * 3600
_CHALLENGE = 'Basic realm="meter-agent", charset="UTF-8"'
_WITHOUT_PASSWORD = {"feeds.health", "guard.login", "login_file"}
_NOT_ACTIONS = {"guard.login", "guard.logout"}
# A path below the top page, and a query. It can hold no scheme, no host and no step up.
_OWN_PAGE = re.compile(r"([\w-]+(\.\w+)?(/[\w-]+(\.\w+)?)*)?(\?[\w=&%.+-]*)?", re.ASCII)


@blueprint.before_app_request
def check() -> Response | None:
    access, peer = visit.served.access, _peer()
    if access.is_ingress(peer):
        user = request.headers.get("X-Remote-User-Name", "")
        visit.actor = f"{user[:64]} on the page" if user and user.isprintable() else "the page"
    else:
        if not access.knows_host(request.headers.get("Host")):
            return plain_text(403, "This host name is not known here: add it to allowed_hosts under [web].")
        if request.endpoint not in _WITHOUT_PASSWORD and not _is_logged_in():
            return _ask_for_password()
        visit.actor = f"the page at {peer}"
        # Without a password, only the ingress proxy can vouch for anyone.
        visit.actions_on &= access.has_password
    if request.method not in ("GET", "HEAD") and request.endpoint:
        _check_post()
    return None


def _peer() -> str:
    return plain_address(request.remote_addr or "")


def _is_logged_in() -> bool:
    access = visit.served.access
    if not access.has_password:
        return True
    # The cookie comes first, so that nobody's wrong guesses lock out a phone that has logged in.
    visit.remembered = access.logins.knows(request.cookies.get(access.logins.cookie, ""))
    if visit.remembered:
        return True
    password = basic_password(request.headers.get("Authorization", ""))
    return password is not None and _is_right(password)


def _is_right(password: bytes) -> bool:
    right, wait = visit.served.access.try_password(_peer(), password)
    if wait:
        raise TooManyRequests(f"Too many wrong passwords. Try again in {duration(wait)}.", retry_after=wait)
    return right


def _ask_for_password() -> Response:
    """A read-only site challenges browsers too, so that a wall display's user:password@ address works."""
    if not visit.from_browser:
        response = plain_text(401, "The password is needed, under any user name.")
    else:
        wanted = request.full_path[1:].removesuffix("?") if request.method == "GET" else ""
        if visit.actions_on:
            return redirect(f"{visit.root}login" + (f"?next={quote(wanted, safe='')}" if wanted else ""), 303)
        response = _login_form(401, wanted)
    response.headers["WWW-Authenticate"] = _CHALLENGE
    return response


def _check_post() -> None:
    if request.endpoint not in _NOT_ACTIONS and not visit.actions_on:
        abort(403, "This page is read-only. Setup says how to allow changes.")
    if _is_cross_site():
        abort(403, "That form was sent from another site, so nothing was changed.")
    takes_file = hasattr(current_app.view_functions[request.endpoint or ""], "takes_file")
    request.max_content_length = MAX_UPLOAD_BYTES if takes_file else MAX_FORM_BYTES
    if (request.content_length or 0) > request.max_content_length:
        abort(413, f"That file is too large. The limit is {MAX_UPLOAD_MB} MB." if takes_file else None)


def _is_cross_site() -> bool:
    """A browser says where a form came from, and no site can make it lie. A script says nothing."""
    if fetched_from := request.headers.get("Sec-Fetch-Site"):
        return fetched_from not in ("same-origin", "none")
    # Over plain HTTP, browsers send only these.
    origin = request.headers.get("Origin") or request.headers.get("Referer")
    if not origin:
        return False
    # No other site can add a header to a request, so a proxy's can be believed here.
    forwarded = request.headers.get("X-Forwarded-Host", "").partition(",")[0]
    own = {host.strip().lower() for host in (request.headers.get("Host"), forwarded) if host}
    try:
        return urlsplit(origin).netloc.lower() not in own
    except ValueError:
        return True


@blueprint.route("/login", methods=["GET", "POST"])
@quick
def login() -> Response:
    access, wanted = visit.served.access, request.values.get("next", "")
    onward = redirect(f"./{wanted if _OWN_PAGE.fullmatch(wanted) else ''}", 303)
    if not access.has_password or access.is_ingress(_peer()):
        return onward
    if request.method != "POST":
        return _login_form(200, wanted)
    if not _is_right(request.form.get("password", "").encode()):
        return _login_form(403, wanted, "That is not the password.")
    # With no path, the browser takes that of the top page, wherever a proxy has put it.
    onward.set_cookie(
        access.logins.cookie,
        access.logins.begin(),
        _COOKIE_SECONDS,
        path=None,
        secure=request.headers.get("Origin", "").startswith("https:"),
        httponly=True,
        samesite="Lax",
    )
    return onward


@blueprint.post("/logout")
@quick
def logout() -> Response:
    logins = visit.served.access.logins
    logins.end(request.cookies.get(logins.cookie, ""))
    response = redirect("login", 303)
    response.delete_cookie(logins.cookie, path=None)
    return response


def _login_form(status: int, wanted: str, problem: str = "") -> Response:
    html = render_template("login.html", visit=visit, wanted=wanted, problem=problem)
    return Response(html, status, mimetype="text/html")
