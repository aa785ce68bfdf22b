"""A power cut must not leave a row whose files never reached the disk."""

import os
from pathlib import Path

import testbed
from testbed.store.writer import RunWriter


def test_a_points_files_are_on_the_disk_before_it_is_committed(tmp_path, monkeypatch):
    synced, unsynced = set(), []
    commit = RunWriter.commit_point

    def checked_commit(writer, point, measured):
        files = list(Path(tmp_path, "run/points", point.name).iterdir())
        assert len(files) >= 4
        unsynced.append([path.name for path in files if path.stat().st_ino not in synced])
        commit(writer, point, measured)

    monkeypatch.setattr(os, "fsync", lambda handle: synced.add(os.fstat(handle).st_ino))
    monkeypatch.setattr(RunWriter, "commit_point", checked_commit)
    testbed.run(frames=1, out=tmp_path / "run")
    assert unsynced == [[]]
