"""The `episim` command: flags in, one library call, text out."""
