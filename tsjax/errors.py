"""The exceptions and warnings that tsjax raises."""


class InputError(ValueError):
    """Data, a model or an option that cannot be used. The message gives cause and remedy."""


class FitWarning(UserWarning):
    """A fit whose estimates should not be taken at face value."""
