"""`covey rehearse`: a fleet file tried out on one machine, with emulated devices."""
