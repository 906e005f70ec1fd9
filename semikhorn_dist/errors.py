"""The errors and warnings that users see."""


class InputError(ValueError):
    """The data, the anchors or a setting cannot be used. Commands print the message and exit with 2.

    Examples
    --------
    >>> import semikhorn_dist as sk
    >>> try:
    ...     sk.Anchors.draw(sk.simulate(sk.Scenario()).positions, 14)
    ... except sk.InputError as error:
    ...     print(error)
    The anchor fraction is 14, but must lie between 0 and 1.
    """


class PartError(InputError):
    """A user's part raised an exception, or returned what its step cannot use."""


class Inapplicable(InputError):
    """The data lacks something that the method needs. A comparison skips such a cell."""


class RunError(RuntimeError):
    """Valid work could not be finished. Commands print the message and exit with 1."""


class ConvergenceWarning(UserWarning):
    """A solver stopped before it met its tolerance, so the positions may be worse than they could be.

    Examples
    --------
    To treat that as an error:

    >>> import warnings
    >>> import semikhorn_dist as sk
    >>> warnings.simplefilter("error", sk.ConvergenceWarning)
    """
