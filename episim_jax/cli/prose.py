"""Sentences on standard output."""

import shutil
import textwrap


def print_paragraph(*lines: str) -> None:
    """Print each line wrapped to the terminal, then a blank one."""
    width = min(shutil.get_terminal_size((110, 24)).columns, 110)
    for line in lines:
        print(textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False))
    print()
