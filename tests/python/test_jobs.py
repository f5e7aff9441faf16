"""Tests of how the package waits for a job of the engine."""

import warnings

import pytest
from tractable._jobs import TractableWarning, wait_for_job


class FailingJob:
    """A stand-in for a job that gives one warning while it runs, and another just before it fails."""

    def __init__(self) -> None:
        self.remarks: list[tuple[bool, str]] = []
        self.wait_count = 0

    def wait(self, seconds: float) -> None:
        self.wait_count += 1
        if self.wait_count == 1:
            self.remarks.append((True, "early"))
        elif self.wait_count == 2:
            self.remarks.append((True, "late"))
            raise ValueError("the job failed")

    def take_remarks(self) -> list[tuple[bool, str]]:
        remarks, self.remarks = self.remarks, []
        return remarks

    def stop(self) -> None:
        pass


def test_a_job_that_fails_still_issues_its_warnings() -> None:
    with pytest.warns(TractableWarning) as caught, pytest.raises(ValueError, match="the job failed"):
        wait_for_job(FailingJob(), quiet=True)
    assert [str(warning.message) for warning in caught] == ["early", "late"]


def test_warnings_that_are_errors_do_not_hide_the_failure() -> None:
    with warnings.catch_warnings(), pytest.raises(ValueError, match="the job failed"):
        warnings.simplefilter("error", TractableWarning)
        wait_for_job(FailingJob(), quiet=True)
