"""The pages, metrics and health check: Flask on waitress, loaded only for a site with `[web]`.

Like the command line, it is a way in for people, so it may import any part of the agent, commands included.
Other parts may import only `settings`, `snapshot` and `formatting`, and the daemon starts `server`.

To add a page:

- Write `pages/NAME.py` with a Flask `blueprint`, and list it in `PAGES` in `pages/__init__.py`. Import what
  is large inside the view that needs it, as every page's module is loaded when the daemon starts.
- A view gets all that it needs from `visit` (see `visit.py`): the account, its rate plan, the snapshot, the
  time, and a ledger. It never touches the daemon's own objects.
- Its template extends `base.html`, and fills the blocks `title` and `main`. `{% set live = true %}` has it
  refresh itself. Templates see `visit`, `link`, `site` (the snapshot), `outline`, `account`, `times` and
  `actions_on`, and the filters in `app.py`. The security policy allows no inline style or script.
- Keep a template under about 100 lines. Compiling one takes 15 kB a line, at the daemon's peak of memory.
- Its styles go in `static/NAME.css`. All such files are served as one, after `page.css`.
- Write every address with `link("history/2026-07")`. It is relative, for proxies, and keeps the account.
- An action is a POST, made with the macro `form` of `forms.html`. `serving/guard.py` checks it first.
  The view writes through `visit.ledger(writable=True)`, records `visit.actor`, and returns
  `visit.done`, `visit.refused` or `visit.sent_back`. `flask.abort(404, "A sentence.")` gives an error page.
- Mark a view `@heavy` if it can take seconds, and `@upload` if it takes a file. These share one thread, the
  other pages a second, and the health check a third. Keep anything with a rate plan in `visit.kept`.
- Work that takes much memory or time is left to a command, in a process of its own: see `jobs/`.
- Outside `/setup`, name no config key or command. The filter `plain` rewords the daemon's own sentences.

`tests/agent/web/conftest.py` has the fixtures.
"""
