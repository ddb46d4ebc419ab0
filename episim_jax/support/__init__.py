"""What knows nothing of epidemics: errors, limits, dates, tables, threads and files."""
