import os

# Before NumPy loads: the tests run beside IOC processes, and BLAS threads would starve those.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import asyncio
import inspect

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

from tests.support import c_ioc, network  # noqa: E402
from tests.support.processes import Processes  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Before any test can load libca, which reads its variables once and broadcasts by default.
network.pin_this_process()


@pytest.fixture
def processes(tmp_path_factory):
    """Starts processes, and ends those that are left. A failing test shows their output."""
    with Processes(tmp_path_factory.mktemp("logs")) as started:
        yield started


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.failed:
        for process in Processes.everyone():
            output = process.output.rpartition(c_ioc.READY)[2].strip()  # without the banner
            report.sections.append((f"output of {process.name}", output[-6000:]))
    return report


@pytest.fixture(autouse=True)
def _watch_tasks(request):
    if inspect.iscoroutinefunction(getattr(request, "function", None)):
        request.getfixturevalue("_no_leaked_tasks")


@pytest.fixture
async def _no_leaked_tasks():
    yield
    others = asyncio.all_tasks() - {asyncio.current_task()}
    if others:
        _, leaked = await asyncio.wait(others, timeout=1)  # time for those just cancelled
        assert not leaked, f"the test left tasks running: {leaked}"
