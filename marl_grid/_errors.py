"""The one error that means "the input is wrong". It imports nothing, so the command line starts quickly."""


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with status 2."""
