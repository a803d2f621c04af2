"""The pose filter. docs/methods.md gives its equations."""
