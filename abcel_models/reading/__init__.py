"""Reads the text files that users bring, for the models and for the command line."""
