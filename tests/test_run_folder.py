import errno
import fcntl
import os
from unittest import mock

import pytest

from spqr.run_folder import locked


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_run_starts_and_resumes_where_the_file_system_has_no_locks(tmp_path, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=OSError(code, os.strerror(code))))
    with locked(tmp_path):
        assert not any(tmp_path.iterdir())  # So a run that is killed leaves nothing.
    # What an earlier release left when it was killed on another node.
    (tmp_path / ".spqr.lock").write_text("4242\nnode17\n")
    with locked(tmp_path):
        pass
