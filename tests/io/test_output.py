import errno

import pytest

import tomo
from tomo.io.output import check_writable, write_whole


def test_a_failed_write_leaves_the_earlier_file(tmp_path):
    def fill_the_disk(file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "model.npy"
    path.write_bytes(b"earlier")
    with pytest.raises(tomo.InputError, match="No space left"):
        write_whole(path, fill_the_disk)
    assert (list(tmp_path.iterdir()), path.read_bytes()) == ([path], b"earlier")


def test_the_input_is_never_an_output(tmp_path):
    source, link = tmp_path / "picks.csv", tmp_path / "model.npy"
    source.touch()
    link.symlink_to(source)
    with pytest.raises(tomo.InputError, match="it is the input"):
        check_writable(link, [source])
