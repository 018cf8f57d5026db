"""`plc proxy --upstream`: rtpengine keeps every call, and lends us those that lose packets."""
