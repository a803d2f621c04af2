"""The Python API, on which the command line is a thin layer. Nothing here prints."""
