"""The errors that reach users as a message, without a traceback."""


class InputError(ValueError):
    """A file or an argument is wrong. The message names the file, the key and the fix."""


class RunError(RuntimeError):
    """A run failed after it had started. What it had stored stays readable."""
