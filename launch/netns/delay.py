"""Gives links their latency, which many kernels cannot do, as they lack netem.

    delay.py REPORT DEVICE=SECONDS...

Each packet that leaves by one of these tun devices comes back in by it, so many seconds later.
REPORT is kept at the mean of the milliseconds by which they came later than that.
"""

import fcntl
import heapq
import itertools
import os
import select
import struct
import sys
import time
from contextlib import suppress

TUNSETIFF, IFF_TUN, IFF_NO_PI = 0x400454CA, 0x0001, 0x1000
REPORT_SECONDS = 0.2


def attach(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def main(report_path: str, *links: str) -> None:
    report = os.open(report_path, os.O_WRONLY | os.O_CREAT)
    latency = {attach(name): float(seconds) for name, seconds in (x.split("=") for x in links)}
    held: list[tuple[float, int, int, bytes]] = []  # a heap of (due, order, device, packet)
    order, delivered, lateness, reported = itertools.count(), 0, 0.0, 0.0
    while True:
        wait = max(held[0][0] - time.monotonic(), 0) if held else None
        for device in select.select(latency, [], [], wait)[0]:
            packet = os.read(device, 65536)
            heapq.heappush(held, (time.monotonic() + latency[device], next(order), device, packet))
        while held and held[0][0] <= (now := time.monotonic()):
            due, _, device, packet = heapq.heappop(held)
            with suppress(OSError):  # a link that was set down loses its packets
                os.write(device, packet)
            delivered, lateness = delivered + 1, lateness + now - due
            if now > reported + REPORT_SECONDS:
                os.pwrite(report, b"%-12.2f\n" % (1000 * lateness / delivered), 0)
                reported = now


if __name__ == "__main__":
    main(*sys.argv[1:])
