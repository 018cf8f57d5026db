"""Audio over ZeroMQ: the wire format, raw PCM, sockets and CURVE keys."""
