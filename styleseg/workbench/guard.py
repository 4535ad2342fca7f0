"""Let in only the browser that was given the token. Other pages in that browser get nothing."""

import hashlib
import hmac
import re

import flask
from werkzeug import Response

_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # at any port, as a tunnel may have another
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data: blob:; connect-src 'self' data: blob:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",  # Patients' pictures stay out of the browser's files.
}


def guard(app: flask.Flask, token: str, study: str) -> None:
    # A browser shares cookies between ports, so each workbench has a name of its own.
    cookie = f"styleseg-{hashlib.sha256(token.encode()).hexdigest()[:8]}"

    @app.before_request
    def check() -> Response | None:
        request = flask.request
        host = request.headers.get("Host", "")
        if not _LOOPBACK.fullmatch(host) or request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            flask.abort(403, "The workbench answers only its own page, at 127.0.0.1 or localhost.")
        given = request.args.get("token") or request.cookies.get(cookie, "")
        if not hmac.compare_digest(given.encode(errors="replace"), token.encode()):
            flask.abort(403, "Open the whole address that the workbench printed in its terminal, with its token.")
        if request.headers.get("X-Study", study) != study:  # A tab may have stayed open while its port changed hands.
            flask.abort(403, "The workbench at this address now has another study. Start it on this one again.")
        if request.path == "/" and "token" in request.args:
            response = flask.redirect("/")
            response.set_cookie(cookie, token, httponly=True, samesite="Lax")
            return response
        return None

    @app.after_request
    def protect(response: flask.Response) -> flask.Response:
        response.headers.update(_HEADERS)
        return response
