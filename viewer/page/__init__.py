"""The 3-D page, on viser: of an emulation, a finished run or a fleet."""
