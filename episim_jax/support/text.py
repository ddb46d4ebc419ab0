"""Text in a form that can be compared, however it was typed."""

import unicodedata


def folded(text: object) -> str:
    """Text without its letter case, its padding and its choice of Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def bare(text: object) -> str:
    """Folded text without accents."""
    parts = unicodedata.normalize("NFD", folded(text))
    return "".join(part for part in parts if not unicodedata.combining(part))
