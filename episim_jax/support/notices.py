"""Remarks on a result that is right, and so needs no warning."""

import logging


def notice(text: str) -> None:
    """Tell the user. A Python warning would cost a finished result where warnings are errors."""
    logging.getLogger("episim_jax").warning(text)
