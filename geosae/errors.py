"""The errors that geosae raises on purpose. The command line shows them without a traceback."""


class GeosaeError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(GeosaeError, ValueError):
    """A file, column or setting cannot be used. The message names it, the cause and the remedy."""


class SourceError(GeosaeError):
    """A remote data source or a cluster could not be reached, or gave an unusable answer."""


class OutputError(GeosaeError):
    """The results could not be written. Earlier results are left as they were."""


class MissingExtraError(GeosaeError, ImportError):
    """An optional package is needed. The message gives the command that installs it."""


class GeosaeWarning(UserWarning):
    """Something that the analyst should know before trusting the result."""
