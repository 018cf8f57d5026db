"""What GStreamer's plugin loader imports, in a Python that may not know our environment."""

import os
import sys

_packages = os.environ.get("PLC_GST_PACKAGES", "").split(os.pathsep)
sys.path[:0] = [folder for folder in _packages if folder and folder not in sys.path]

from plc.integrations.gstreamer.element import FACTORY  # noqa: E402

__gstelementfactory__ = FACTORY
