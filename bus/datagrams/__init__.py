"""The datagram lane: the bus's envelopes over UDP, and the beacons by which nodes find each other."""
