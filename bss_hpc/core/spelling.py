"""Help for a word that is not one of those allowed."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

LISTED = 30
NO_SLIPS = ("least", "quartile")  # not "last" and "quantile"


def quote(text: object, limit: int = 80) -> str:
    """A user's text or value, short and with its control characters escaped."""
    if isinstance(text, bool):
        return str(text).lower()
    shown = repr(text)
    return shown if len(shown) <= limit else shown[:limit] + "..."


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The one of a user's own names that `word` is most likely a misspelling of: not x1 for x3."""
    folded = {each.lower(): each for each in choices if _digits(word) in ("", _digits(each))}
    matches = get_close_matches(word[:80].lower(), folded, n=1)
    return folded[matches[0]] if matches else None


def slip(word: str, choices: Iterable[str]) -> str | None:
    """The only term that is one keystroke from `word`.

    Terms that merely look alike, as shape and scale or median and mean do, mean different things.
    """
    word = word[:80].lower().replace("-", "_")
    matches = [each for each in choices if _one_keystroke(word, each.lower().replace("-", "_"))]
    return matches[0] if len(matches) == 1 and word not in NO_SLIPS else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown name: the likely one, or else the choices."""
    choices = list(choices)
    return offer(closest(word, choices), choices)


def correct(word: str, choices: Iterable[str]) -> str:
    """As `suggest`, for the terms of a job: its keys, choices and parameters."""
    choices = list(choices)
    return offer(slip(word, choices), choices)


def offer(guess: str | None, choices: Iterable[str]) -> str:
    if guess:
        return f"did you mean {guess!r}?"
    choices = list(choices)
    return "choose from " + ", ".join(choices[:LISTED]) + (", ..." if choices[LISTED:] else "")


def _digits(word: str) -> str:
    return "".join(filter(str.isdigit, word))


def _one_keystroke(word: str, term: str) -> bool:
    """Two letters swapped; or, after the first of four or more, one added, dropped or changed."""
    same = next(
        (i for i, (a, b) in enumerate(zip(word, term, strict=False)) if a != b),
        min(len(word), len(term)),
    )
    ours, theirs = word[same:], term[same:]
    if ours[1::-1] + ours[2:] == theirs:
        return True
    edited = ours[1:] in (theirs, theirs[1:]) or ours == theirs[1:]
    return edited and same > 0 and len(term) > 3 and _digits(word) == _digits(term)


def listed(items: Sequence[str], most: int = 20) -> str:
    """The first of them, and how many more there are."""
    return ", ".join([*items[:most], *[f"and {len(items) - most:,} more"] * (len(items) > most)])
