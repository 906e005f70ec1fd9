"""The errors and warnings that users see."""


class InputError(ValueError):
    """The data, the anchors or a setting cannot be used. Commands print the message and exit with 2."""


class PartError(InputError):
    """A user's part raised an exception, or returned what its step cannot use."""


class Inapplicable(InputError):
    """The data lacks something that the method needs. A comparison skips such a cell."""


class RunError(RuntimeError):
    """Valid work could not be finished. Commands print the message and exit with 1."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance."""
