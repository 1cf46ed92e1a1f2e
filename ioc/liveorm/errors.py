"""The one exception that is meant for users."""


class InputError(ValueError):
    """A file, setting or argument cannot be used. The message names it and says why.

    Commands print the message without a traceback and exit with a non-zero code.
    """
