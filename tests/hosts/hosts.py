"""Test hosts on one Linux machine: each with its own network, mounts, processes, name, HOME and sshd."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import psutil

CHECKOUT = Path(__file__).resolve().parents[2]
USER, HOME = "semikhorn", "/mnt/home"
ADDRESSES = {"desk": "192.0.2.2", "head": "192.0.2.10", "worker-1": "192.0.2.11", "worker-2": "192.0.2.12"}

_SYSTEM_FILES = {
    "passwd": f"{USER}:*:0:0::{HOME}:/bin/bash\nsshd:*:100:65534::/run/sshd:/bin/false\n",
    "hosts": "127.0.0.1 localhost\n" + "".join(f"{address} {name}\n" for name, address in ADDRESSES.items()),
    "nsswitch.conf": "passwd: files\ngroup: files\nhosts: files\n",
    "resolv.conf": "",
}
# The host's disk becomes /mnt. Its /tmp is covered last, since the disk and the checkout may lie in the machine's.
_BOOT = """
name=$1 disk=$2 checkout=$3 packages=$4
hostname "$name"
ip link set lo up
mount --bind "$disk" /mnt
for file in /mnt/etc/*; do mount --bind "$file" "${file#/mnt}"; done
mount -o bind,ro "$checkout" /mnt/checkout
case $packages in /tmp/*) mkdir -p "/mnt$packages" && mount --bind "$packages" "/mnt$packages" ;; esac
mount --rbind /mnt/tmp /tmp
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs /run
mkdir /run/sshd
ssh-keygen -q -t ed25519 -N '' -f /run/host-key
echo up
exec /usr/sbin/sshd -D -f /dev/null -h /run/host-key -o StrictModes=no -o PasswordAuthentication=no -E /mnt/sshd.log
"""
_PATH = "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin"


def ip(*words):
    return subprocess.check_output(["ip", *map(str, words)], text=True)


def assert_no_way_out(show):
    """``show`` runs ``ip`` somewhere. No route there may lead beyond the bridge."""
    routes = json.loads(show("-json", "route", "show", "table", "all") or "[]")
    inside = ("127.", "192.0.2.", "::1", "fe80::", "ff00::")
    assert all(route["dst"].startswith(inside) and "gateway" not in route for route in routes), routes


def build_bridge():
    """Only in a network that holds nothing yet, so the bridge cannot be joined to anything."""
    alone = os.getpid() == 1 and not any("UP" in link["flags"] for link in json.loads(ip("-json", "link")))
    assert alone, "This needs namespaces of its own. Run it as `make test-cluster`."
    ip("link", "set", "lo", "up")
    ip("link", "add", "bridge", "type", "bridge")
    ip("address", "add", "192.0.2.1/24", "dev", "bridge")
    ip("link", "set", "bridge", "up")
    assert_no_way_out(ip)


class Host:
    def __init__(self, name, folder):
        self.name, self.disk, self.home = name, folder / name, folder / name / "home"
        for part in ("etc", "tmp", "data", "checkout", "home/.ssh"):
            (self.disk / part).mkdir(parents=True)
        (self.home / ".bashrc").touch()
        for file, text in _SYSTEM_FILES.items():
            (self.disk / "etc" / file).write_text(text)
        own = ["--net", "--mount", "--pid", "--uts", "--fork", "--kill-child", "--mount-proc"]
        boot = ["sh", "-ec", _BOOT, "boot", name, self.disk, CHECKOUT, sys.prefix]
        self._keeper = subprocess.Popen(["unshare", *own, *boot], stdout=subprocess.PIPE, env={"PATH": _PATH})
        assert self._keeper.stdout.readline() == b"up\n", f"{name} did not boot"
        (self._first,) = psutil.Process(self._keeper.pid).children()
        ip("link", "add", "name", name, "type", "veth", "peer", "name", "eth0", "netns", self._first.pid)
        ip("link", "set", "dev", name, "master", "bridge", "up")
        self.run(f"ip address add {ADDRESSES[name]}/24 dev eth0 && ip link set eth0 up")
        assert_no_way_out(lambda *words: self.run(shlex.join(["ip", *words])))

    def start(self, command):
        """A shell command on this host, with what its ~/.bashrc exports, and both its outputs in one pipe."""
        return subprocess.Popen(
            ["nsenter", "--all", "--target", str(self._first.pid), "bash", "-c", f"cd; source ~/.bashrc\n{command}"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env={"PATH": _PATH, "HOME": HOME, "USER": USER},
        )

    def run(self, command):
        return output_of(self.start(command))

    def cut_off(self):
        ip("link", "set", "dev", self.name, "down")

    def end(self):
        """All of a host's processes end with its first."""
        if self._keeper.poll() is None:
            self._first.kill()
            self._keeper.communicate()


def output_of(process, code=0):
    output = process.communicate(timeout=900)[0]
    assert process.returncode == code, output
    return output
