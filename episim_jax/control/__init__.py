"""Schedules of a parameter that minimise a cost."""
