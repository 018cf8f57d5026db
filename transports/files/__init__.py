"""Files: audio, captures, loss traces and gap lists, and writing them whole."""
