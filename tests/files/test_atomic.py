import os
import stat

import pytest

from transports.errors import TransportError
from transports.files.atomic import check_writable, replacing, write_text


def test_the_old_file_stays_until_success(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    path.chmod(0o640)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert path.read_text() == "old"
    assert path.read_text() == "new"
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
    assert os.listdir(tmp_path) == ["out.txt"]


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_a_failure_leaves_only_the_old_file(tmp_path, failure):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(failure), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert path.read_text() == "old"
    assert os.listdir(tmp_path) == ["out.txt"]


def test_a_link_is_followed(tmp_path):
    (tmp_path / "link").symlink_to("real")
    write_text(tmp_path / "link", "text")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == "text"


def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with replacing(tmp_path / "pipe") as temporary:
        assert temporary == tmp_path / "pipe"
    assert (tmp_path / "pipe").is_fifo()


def test_a_rehearsal_finds_faults_and_writes_nothing(tmp_path):
    check_writable(tmp_path / "fine")
    assert not os.listdir(tmp_path)
    with pytest.raises(TransportError, match="folder does not exist"):
        check_writable(tmp_path / "absent" / "file")
    with pytest.raises(TransportError, match="is a folder"):
        check_writable(tmp_path)
