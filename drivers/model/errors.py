"""What can go wrong with a meter."""


class ProfileError(ValueError):
    """A meter profile cannot be found, read or used with these settings."""


class UrlError(ValueError):
    """A meter's URL is malformed."""


class MeterError(Exception):
    """A poll failed."""


class NoReplyError(MeterError):
    """Nothing usable came back in time."""


class LinkError(NoReplyError):
    """The socket or serial port could not be opened, or broke."""


class RefusedError(MeterError):
    """The meter answered that it does not serve these registers."""
