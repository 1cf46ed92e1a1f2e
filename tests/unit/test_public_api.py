import re
import subprocess
import sys
from pathlib import Path

import liveorm

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()


def test_every_public_name_exists_and_is_documented():
    for name in liveorm.__all__:
        assert getattr(liveorm, name).__name__ == name
        assert f"`{name}" in PAGE


def test_the_examples_run_without_epics(tmp_path):
    examples = "\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL))
    check = (
        "import sys; assert not {'aioca', 'caproto'} & set(sys.modules)\n"
        "assert estimate.trust is liveorm.Trust.GOOD\n"
        "assert abs(matrix.response - truth).max() < 5 * estimate.sigma.max() < 0.5\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", examples + check], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
