"""The rule by which a long message is cut into pieces.

Above its eager limit, a library asks the receiver before it sends a message, and that handshake
costs a round trip. Open MPI's own TCP transport has a limit of 64 KiB. So between hosts, a longer
message goes as several of at most `piece_bytes()`, which all leave at once. Over TCP, UCX and
libfabric do not ask, and within a host or by RDMA a round trip costs next to nothing. There a
message stays whole, unless it is too long for one call.
"""

import ctypes
import os

from mpigossip.exchange.library import native_library
from mpigossip.exchange.world import LARGEST_MESSAGE, World


def piece_bytes() -> int:
    """The longest message that this process should send to another host. MPI must have started."""
    native, index, limit = native_library(), ctypes.c_int(), ctypes.POINTER(ctypes.c_size_t)()
    find_setting = getattr(native, "mca_base_var_find_by_name", None)  # only Open MPI has it
    # Open MPI keeps a component's settings only while it uses that component.
    for name in (b"pml_ob1_priority", b"btl_tcp_eager_limit"):
        if find_setting is None or find_setting(name, ctypes.byref(index)):
            return LARGEST_MESSAGE
    native.mca_base_var_get_value(index, ctypes.byref(limit), None, None)
    return int(limit[0]) * 125 // 128  # the limit includes a header; this leaves 64,000 of 65,536


def longest_messages(world: World) -> list[int]:
    """Collective. For each rank, the bytes at which this one cuts a message to it or from it."""
    if world.mpi.get_vendor()[0] != "Open MPI":  # then no rank cuts, and none need be asked
        return [LARGEST_MESSAGE] * world.size
    sites = world.collect_everywhere((os.uname().nodename, piece_bytes()))
    hosts, pieces = zip(*sites, strict=True)
    piece = min(LARGEST_MESSAGE, *pieces)
    return [LARGEST_MESSAGE if host == hosts[world.rank] else piece for host in hosts]
