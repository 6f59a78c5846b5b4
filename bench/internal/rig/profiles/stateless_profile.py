"""A stateless TRex profile that plays the captures beside it.

Cable TRex's port 0 to the internet port, and port 1 to the access port.
Then, in its console:

    start -f /path/to/stateless_profile.py -m 10mpps
"""
from pathlib import Path
from typing import Any

from trex_stl_lib.api import STLPktBuilder, STLStream, STLTXCont
from scapy.utils import RawPcapReader

STREAMS = 10000  # TRex keeps one for each flow, and has room for about twice this


class Profile:
    def get_streams(self, direction: int = 0, **_: Any) -> list[Any]:
        capture = Path(__file__).with_name("access.pcap" if direction else "internet.pcap")
        return [
            STLStream(packet=STLPktBuilder(pkt_buffer=frame), mode=STLTXCont(pps=1))
            for (frame, _meta), _n in zip(RawPcapReader(str(capture)), range(STREAMS))
        ]


def register() -> Profile:
    return Profile()
