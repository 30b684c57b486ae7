"""Help for a word that is not one of those allowed."""

from collections.abc import Iterable
from difflib import get_close_matches


def quote(text: object, limit: int = 80) -> str:
    """A user's text or value, short and with its control characters escaped."""
    if isinstance(text, bool):
        return str(text).lower()
    shown = repr(text)
    return shown if len(shown) <= limit else shown[:limit] + "..."


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is most likely a misspelling of."""
    folded = {choice.lower(): choice for choice in choices}
    matches = get_close_matches(word[:80].lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the likely one, or else the choices."""
    choices = list(choices)
    if match := closest(word, choices):
        return f"did you mean {match!r}?"
    return "choose from " + ", ".join(choices[:20]) + (", ..." if len(choices) > 20 else "")
