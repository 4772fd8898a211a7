"""The errors and warnings of subsampled_ols."""


class SubsampledOLSError(Exception):
    """Base class of every error that the package raises on purpose."""


class OptionError(SubsampledOLSError, ValueError):
    """An option has a value that cannot be used."""


class InputTypeError(SubsampledOLSError, TypeError):
    """An argument is the wrong kind of object."""


class FormulaError(SubsampledOLSError, ValueError):
    """The formula cannot be parsed or evaluated."""


class DataError(SubsampledOLSError, ValueError):
    """The data cannot give the answer asked for."""


class _TooFewRowsError(DataError):
    """More rows might give the answer, which matters where only a share of them was read."""


class FileError(DataError, OSError):
    """A file is damaged, ambiguous, or changed while in use."""


class MissingFileError(FileError, FileNotFoundError):
    """A path or pattern names no file."""


class SubsampledOLSWarning(UserWarning):
    """Base class of every warning that the package gives."""


class FormulaWarning(SubsampledOLSWarning):
    """The formula probably does not mean what was intended."""


class DataWarning(SubsampledOLSWarning):
    """The data were read in a way that deserves a look."""


class RankWarning(SubsampledOLSWarning):
    """Some coefficients or predictions are not identified, and are NaN."""


class InferenceWarning(SubsampledOLSWarning):
    """Standard errors or tests are not quite what was asked for."""


class _NoColumnError(FormulaError):
    """A formula names a column that the data lack."""


class _NoMemberError(OptionError, KeyError):
    """No fit among several has that name."""

    __str__ = Exception.__str__  # a KeyError would quote the message
