"""The sections of a report. Each yields its blocks, and raises the reason if it cannot go on."""
