"""The folder of stored programs: private, bounded, and never read in part."""

import errno
import os

import pytest

from jaxband._xla.folder import Folder

pytestmark = pytest.mark.core
A, B, C = (letter * 64 for letter in "abc")


def test_folder_and_entries_are_private(tmp_path):
    folder = Folder(tmp_path / "new" / "cache")
    folder.write(A, b"program")
    (entry,) = folder.path.iterdir()
    assert folder.path.stat().st_mode & 0o777 == 0o700 and entry.stat().st_mode & 0o777 == 0o600
    assert folder.read(A) == b"program" and folder.read(B) is None
    entry.chmod(0o666)
    assert folder.read(A) is None


def test_another_users_folder_and_entries_are_refused(tmp_path, monkeypatch):
    folder = Folder(tmp_path)
    folder.write(A, b"program")
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    assert folder.read(A) is None
    with pytest.raises(ValueError, match="other users"):
        Folder(tmp_path)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-1], lambda b: b[:-1] + b"?", lambda b: b"", lambda b: b + b"\0"]
)
def test_a_damaged_entry_is_missing(tmp_path, damage):
    folder = Folder(tmp_path)
    folder.write(A, b"program")
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert folder.read(A) is None


def test_an_entry_under_another_name_is_missing(tmp_path):
    folder = Folder(tmp_path)
    folder.write(A, b"program")
    (tmp_path / f"{A}.jaxband").rename(tmp_path / f"{B}.jaxband")
    assert folder.read(B) is None


def test_entries_leave_in_the_order_of_use_and_other_files_stay(tmp_path):
    folder = Folder(tmp_path, capacity=2500)
    for name in ("thesis.tex", f"{C}.jaxband.x1_y.partial"):
        (tmp_path / name).write_bytes(bytes(5000))
        os.utime(tmp_path / name, (0, 0))
    for age, key in enumerate((A, B), 1):
        folder.write(key, bytes(1000))
        os.utime(tmp_path / f"{key}.jaxband", (age, age))
    folder.read(A)
    folder.write(C, bytes(1000))
    folder.write(B, bytes(3000))
    assert sorted(os.listdir(tmp_path)) == [f"{A}.jaxband", f"{C}.jaxband", "thesis.tex"]


def test_a_full_disk_leaves_the_old_entry_and_no_part(tmp_path, monkeypatch):
    def full(descriptor, mode):
        os.write(descriptor, b"par")
        os.close(descriptor)
        raise OSError(errno.ENOSPC, "No space left on device")

    folder = Folder(tmp_path)
    folder.write(A, b"old")
    monkeypatch.setattr(os, "fdopen", full)
    folder.write(A, b"new")
    assert folder.read(A) == b"old" and len(os.listdir(tmp_path)) == 1


def test_two_writers_at_once_leave_a_whole_entry(tmp_path, monkeypatch):
    one, other = Folder(tmp_path), Folder(tmp_path)
    one.write(A, b"old")
    rename, seen = os.replace, []

    def interrupted(*paths):
        monkeypatch.setattr(os, "replace", rename)
        seen.append(other.read(A))
        other.write(A, b"the other's")
        seen.append(other.read(A))
        rename(*paths)

    monkeypatch.setattr(os, "replace", interrupted)
    one.write(A, b"new")
    assert [*seen, other.read(A)] == [b"old", b"the other's", b"new"]
    assert len(os.listdir(tmp_path)) == 1
