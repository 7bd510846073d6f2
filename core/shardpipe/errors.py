"""The errors that users see, classified by what would fix them."""


class ShardpipeError(Exception):
    """A failure whose message names the cause, so that it needs no traceback."""


class InputError(ShardpipeError):
    """The model, spec, option or request is wrong. Trying again unchanged fails again."""


class DoesNotFitError(InputError):
    """The nodes' memory can't hold the pipeline. More nodes or more memory would."""


class UnavailableError(ShardpipeError):
    """A node, server or disk can't serve the request now. Trying again later may work."""
