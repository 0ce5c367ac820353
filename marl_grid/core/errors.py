"""The errors that a caller can act on. This module imports nothing, so the command line starts quickly."""


class InputError(ValueError):
    """Bad input. The message names the cause; the command line prints it and exits with status 2."""


class FileError(InputError):
    """A file that is missing, unreadable or damaged, or whose content is wrong."""


class WriteError(InputError):
    """Output that cannot be written, as on a full disk or in a folder that another command holds."""


class SolverError(InputError):
    """An optimiser found no plan: the episode is infeasible, or the solver gave up."""


class SolverTimeoutError(SolverError):
    """An optimiser ran out of time."""
