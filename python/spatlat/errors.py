"""The exceptions and the warning that spatlat raises."""


class DataError(ValueError):
    """The data cannot be used as given. The message names the cause and the cure."""


class ModelError(ValueError):
    """The model, its parameters or the options do not make sense, or do not suit the data."""


class FitWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""
