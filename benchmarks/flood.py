"""A stranger's flood, for a host that benchmarks/namespaces.py made: python -m benchmarks.flood HOST SECONDS RATE

It is of noise, greetings under another fleet key, and the fleet's own broadcasts, both as they were and altered.
"""

import contextlib
import ipaddress
import itertools
import os
import socket
import sys
import time

from covey.bus.datagrams.open_trust import open_trust
from covey.bus.datagrams.session import OwnSession
from covey.bus.datagrams.sockets import BEACON_PORT, lane_port, local_networks

TEST_NETWORK = ipaddress.ip_network("10.77.0.0/24")
BURST = 100


def overheard(seconds):
    with socket.socket(type=socket.SOCK_DGRAM) as listener, contextlib.suppress(TimeoutError):
        listener.bind(("0.0.0.0", BEACON_PORT))
        listener.settimeout(seconds)
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            yield listener.recv(2000)


def flood(host, seconds, rate):
    if local_networks() != [TEST_NETWORK] or ipaddress.ip_address(host) not in TEST_NETWORK:
        sys.exit("this runs only between the benchmark's own network namespaces")
    real, stranger = list(overheard(2)), OwnSession(open_trust("strangers", "r2").identity, 7400)
    altered = [one[:9] + b"\x7f" + one[10:] for one in real]  # a counter that is not used yet
    noise = [os.urandom(200) for _ in real]
    datagrams = itertools.cycle([*real, *altered, *noise, *(stranger.greet() for _ in real)])
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        began = time.monotonic()
        for sent in range(BURST, round(seconds * rate) + 1, BURST):
            for datagram in itertools.islice(datagrams, BURST):
                sender.sendto(datagram, (host, lane_port(7400)))
            time.sleep(max(began + sent / rate - time.monotonic(), 0))
    print(sent, began, time.monotonic())


if __name__ == "__main__":
    flood(sys.argv[1], *map(float, sys.argv[2:]))
