"""What spqr raises. The command line prints these as one plain message."""


class SPQRError(Exception):
    """A failure whose message names the cause and the cure."""


class InputError(SPQRError, ValueError):
    """Data, a file or an option that cannot be used."""


class DivergenceError(SPQRError, RuntimeError):
    """The loss stopped being a finite number."""


class DataWarning(UserWarning):
    """The data needed a repair: a row was dropped, or a value filled in."""
