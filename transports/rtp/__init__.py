"""RTP and the protocols around it, as bytes in and values out. No sockets."""
