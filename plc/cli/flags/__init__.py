"""The flags of the commands, apart from the running, so that `--help` loads nothing heavy."""
