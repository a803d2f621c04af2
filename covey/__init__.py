"""A runtime for robot swarms with no GPS, no server and a bad radio.

The public surface is the command line and the file formats. The modules below this package are internal.
"""

__version__ = "0.1.0"
__all__ = ["__version__"]
