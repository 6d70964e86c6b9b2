"""A DHT of libtorrent's own nodes: `dht.py IP` runs them from port 6881 up, until it is killed."""

import signal
import sys
import time
from typing import Any

import libtorrent as lt  # type: ignore

PORTS = range(6881, 6885)


def start(ip: str, port: int) -> Any:
    settings: dict[str, Any] = {f"enable_{name}": False for name in ["lsd", "upnp", "natpmp"]}
    settings.update(listen_interfaces=f"{ip}:{port}", dht_bootstrap_nodes="")
    # The guards of the public DHT would turn away many nodes on one private address.
    for guard in ["restrict_routing_ips", "restrict_search_ips", "ignore_dark_internet"]:
        settings[f"dht_{guard}"] = False
    settings.update(dht_block_ratelimit=100_000, dht_upload_rate_limit=10_000_000)
    return lt.session(settings)


def main(ip: str) -> None:
    sessions = [start(ip, port) for port in PORTS]
    while not all(session.is_dht_running() for session in sessions):
        time.sleep(0.02)
    for session in sessions:
        for port in PORTS:
            session.add_dht_node((ip, port))
    print("ready", file=sys.stderr, flush=True)
    signal.pause()


if __name__ == "__main__":
    main(sys.argv[1])
