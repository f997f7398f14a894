import pytest

from support.cohort import check, flagged_cohort


@pytest.fixture(scope="session")
def unchecked_once(tmp_path_factory):
    return flagged_cohort(tmp_path_factory.mktemp("unchecked"))


@pytest.fixture(scope="session")
def confirmed(unchecked_once, tmp_path_factory):
    """Both faults are confirmed, and their days are left to the estimates. Copy it to change it."""
    study = unchecked_once.copy_to(tmp_path_factory.mktemp("confirmed"))
    for evaluator in ("A03", "A07"):
        check(study, evaluator, "device-fault")
    return study
