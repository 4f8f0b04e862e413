import pytest

from lmsolve._batch.job import Job


@pytest.fixture
def singles(monkeypatch):
    """The series that the vectorised loop left to the single solver."""
    left, singly = [], Job._singly

    def recorded(job, block, k, record):
        left.append(k)
        return singly(job, block, k, record)

    monkeypatch.setattr(Job, "_singly", recorded)
    return left
