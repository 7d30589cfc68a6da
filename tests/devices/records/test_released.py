import json
import shutil
from pathlib import Path

import pytest

from pennylane_qndm import read_journal
from tests.devices.records.released import DEVICES, run

STORED = Path(__file__).with_name("0.4")


@pytest.mark.filterwarnings(
    "ignore::pennylane_qndm.VisibilityWarning", "ignore::DeprecationWarning"
)
@pytest.mark.parametrize("name", DEVICES)
def test_a_journal_of_the_last_release_opens_whole_and_replays(name, path):
    expected = json.loads((STORED / "results.json").read_text())[name]
    shutil.copy(STORED / f"{name}.db", path)
    account = read_journal(path)
    assert [len(account.jobs), account.circuits, account.shots] == expected["account"]
    assert run(name, path) == pytest.approx(expected["results"], abs=1e-12)
    assert read_journal(path) == account
