"""Models, ensembles and statuses; and the error that tells a user's mistake from a fault of ours."""


class InputError(ValueError, TypeError):
    """A mistake in a model, a file or an argument. The message names the cause and the fix.

    It is also caught as a `ValueError` or a `TypeError`.
    """
