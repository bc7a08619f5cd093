"""A network with only loopback, so that no peer can reach another machine or be reached."""

import ctypes
import fcntl
import os
import socket
import struct
from functools import cache
from pathlib import Path

from ..run import VoidRunError

CLONE_NEWUSER, CLONE_NEWNET = 0x1000_0000, 0x4000_0000
SIOCSIFFLAGS, IFF_UP = 0x8914, 1


@cache
def enter() -> None:
    """Moves this process there for good, with all that it starts from now on."""
    user, group = os.geteuid(), os.getegid()
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET | (CLONE_NEWUSER if user else 0)):
        reason = os.strerror(ctypes.get_errno())
        raise VoidRunError(f"cannot make a network namespace ({reason}): allow user namespaces")
    if user:
        Path("/proc/self/setgroups").write_text("deny")
        Path("/proc/self/uid_map").write_text(f"{user} {user} 1")
        Path("/proc/self/gid_map").write_text(f"{group} {group} 1")
    with socket.socket() as control:
        fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
