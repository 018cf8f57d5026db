"""The fillers, which make the audio for the holes of one stream."""
