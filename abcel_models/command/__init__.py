"""The command line, and its tables of finished runs."""
