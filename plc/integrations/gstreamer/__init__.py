"""The GStreamer element `nmfplc`. `plc gst-env` points GStreamer at the folder `loader`."""
