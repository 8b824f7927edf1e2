"""What can go wrong with a meter."""


class ProfileError(ValueError):
    """A meter profile cannot be found, read or used with these settings."""


class UrlError(ValueError):
    """A meter's URL is malformed."""


class MeterError(Exception):
    """A poll failed."""


class NoReplyError(MeterError):
    """Nothing usable came back in time."""


class BadReplyError(NoReplyError):
    """Something came back, but it was spoilt, or not the answer to this request."""


class LinkError(NoReplyError):
    """The socket or serial port could not be opened, or broke."""


class HangUpError(LinkError):
    """The device closed the connection before it had answered."""


class NothingYetError(NoReplyError):
    """A meter that sends at its own pace has not done so, and is not yet overdue."""


class RefusedError(MeterError):
    """The meter answered that it does not serve these registers."""
