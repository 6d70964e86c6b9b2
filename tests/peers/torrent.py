"""A libtorrent peer for the benchmarks, which talks only to the peers that it is given.

make TORRENT FOLDER
seed TORRENT PARENT ADDRESS
fetch TORRENT PARENT ADDRESS PEER...

`seed` and `fetch` report on standard error, and run until they are killed. `fetch` begins at
SIGUSR1. The variable LINKS is `fast` or `slow`.
"""

import os
import signal
import sys
from pathlib import Path
from typing import Any

import libtorrent as lt  # type: ignore


def make(torrent: Path, folder: Path) -> None:
    files = lt.file_storage()
    lt.add_files(files, str(folder))
    # Small pieces spread sooner, and large ones cost less. Version 2 would pad each small file.
    piece = 256 << 10 if files.total_size() < 512 << 20 else 4 << 20
    creator = lt.create_torrent(files, piece, lt.create_torrent.v1_only)
    lt.set_piece_hashes(creator, str(folder.parent))
    torrent.write_bytes(lt.bencode(creator.generate()))


def start(address: str) -> Any:
    # On slow links the preset's long queues cost half again as much time as the defaults.
    settings = lt.high_performance_seed() if os.environ["LINKS"] == "fast" else {}
    for service in ["dht", "lsd", "upnp", "natpmp", "outgoing_utp", "incoming_utp"]:
        settings[f"enable_{service}"] = False
    settings.update(
        listen_interfaces=address,
        dht_bootstrap_nodes="",
        allow_multiple_connections_per_ip=True,
        alert_mask=lt.alert.category_t.status_notification,
    )
    return lt.session(settings)


def wait_for(session: Any, kind: type) -> None:
    while not any(isinstance(alert, kind) for alert in session.pop_alerts()):
        session.wait_for_alert(100)


def run(is_seed: bool, torrent: str, parent: str, address: str, peers: list[str]) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    session, params = start(address), lt.add_torrent_params()
    params.ti, params.save_path = lt.torrent_info(torrent), parent
    params.flags &= ~(lt.torrent_flags.paused | lt.torrent_flags.auto_managed)
    handle = session.add_torrent(params)
    wait_for(session, lt.torrent_checked_alert)
    print("ready", file=sys.stderr, flush=True)
    if not is_seed:
        signal.sigwait([signal.SIGUSR1])
        for peer in peers:
            host, port = peer.split(":")
            handle.connect_peer((host, int(port)))
        wait_for(session, lt.torrent_finished_alert)
        print("done", file=sys.stderr, flush=True)
    signal.pause()


if __name__ == "__main__":
    if sys.argv[1] == "make":
        make(Path(sys.argv[2]), Path(sys.argv[3]))
    else:
        run(sys.argv[1] == "seed", sys.argv[2], sys.argv[3], sys.argv[4], sys.argv[5:])
