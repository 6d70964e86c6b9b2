"""Browses for Dunlin nodes with python-zeroconf, and prints each TXT record as a line of JSON."""

import json
import signal
from typing import Any

from zeroconf import ServiceBrowser, Zeroconf  # type: ignore


def show(zeroconf: Any, service_type: str, name: str, state_change: Any) -> None:
    info = zeroconf.get_service_info(service_type, name)
    if info:
        fields = {key.decode(): value.decode() for key, value in info.properties.items()}
        print(json.dumps(fields), flush=True)


if __name__ == "__main__":
    ServiceBrowser(Zeroconf(), "_dunlin._udp.local.", handlers=[show])
    signal.pause()
