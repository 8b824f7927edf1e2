"""Checks of `[notify]`. Its secret has been read already, with the rest of the config."""

import math
from collections.abc import Iterator

from agent.config import Config
from agent.notify.channels import DeliveryError, open_channel
from agent.notify.notice import Notification
from agent.setup.checks.findings import Check, Finding

_NOTIFY = Check("notify")


def check_notifications(config: Config, daemon_problem: str | None, send_test: bool) -> Iterator[Finding]:
    if not (settings := config.notify):
        if send_test:
            yield _NOTIFY.failed("there is no [notify] table", "add one, as docs/notifications.md shows")
        return
    channel = open_channel(settings, config.base_dir, config.home_assistant_login)
    remedy = (
        f"check the network, and the address, topic and login in {config.base_dir / settings.url_file}"
        if settings.url_file
        else "check [home_assistant], and try the action under Developer tools in Home Assistant"
    )
    if not settings.kinds:
        yield _NOTIFY.warning("kinds is empty, so nothing is sent", "remove kinds, to be told of everything")
    if send_test:
        try:
            channel.send(
                Notification(f"{config.site}: Test", "Notifications from meter-agent work.", math.inf)
            )
        except DeliveryError as error:
            yield _NOTIFY.failed(f"the test message was not sent: {error}", remedy)
        else:
            yield _NOTIFY.ok(f"{channel.name} took a test message")
    elif daemon_problem:
        yield _NOTIFY.failed(f"the last notification was not sent: {daemon_problem}", remedy)
    else:
        yield _NOTIFY.ok(f"they go by {channel.name}; `meter-agent doctor --notify` sends a test message")
