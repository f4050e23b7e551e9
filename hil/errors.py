"""The errors that reach a user. Each names the place, the value and the remedy."""


class HilError(Exception):
    """A failure that the user can act on."""

    exit_status = 1


class InputError(HilError, ValueError):
    """A config, argument, path or endpoint cannot be used."""

    exit_status = 2


class TrippedError(HilError):
    """A plant that is stepped by hand has exceeded one of its limits."""


class NotVerifiedError(HilError):
    """A controller did not pass its verification, and unverified controllers were not allowed."""
