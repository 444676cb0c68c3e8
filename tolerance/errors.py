"""The errors that reach users as a message, without a traceback."""

import difflib
from collections.abc import Iterable

from cluster.backend import ClusterError

_USUAL_LIKENESS = 0.6  # the share of its letters that a suggestion has in common with a word
_MOST_CHOICES = 40  # that a message lists: every element type, but not every parameter


class InputError(ValueError):
    """A file or an argument is wrong. The message names the file, the key and the fix."""


class RunError(RuntimeError):
    """A run failed after it had started. What it had stored stays readable."""


def user_facing_error_message(error: Exception) -> str:
    """Return an error's message, with its class if the message was not written for users."""
    is_ours = isinstance(error, InputError | RunError | ClusterError)
    return str(error) if is_ours else f"{type(error).__name__}: {error}"


def did_you_mean_hint(
    word: str, choices: Iterable[str], min_similarity: float = _USUAL_LIKENESS
) -> str:
    """Suggest the choice that `word` may be a misspelling of, or else list the choices."""
    listed = list(choices)
    by_lowercase = {choice.lower(): choice for choice in listed}
    close = difflib.get_close_matches(word.lower(), by_lowercase, 1, min_similarity)
    if close:
        return f"did you mean {by_lowercase[close[0]]!r}?"
    more = ", ..." if len(listed) > _MOST_CHOICES else ""
    return f"choose from {', '.join(listed[:_MOST_CHOICES])}{more}" if listed else "there are none"
