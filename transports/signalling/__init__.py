"""How calls are set up: SIP, SDP and rtpengine's ng protocol. No sockets."""
